"""A program in which more of its numbers vary from solve to solve."""

from dataclasses import replace

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.lowering.program import Part, Program, Varying


class MoreVarying:
    """`program` is the given one, with these columns' entries of `parts` varying too."""

    def __init__(self, program: Program, parts: tuple[Part, ...], columns: Ints) -> None:
        old = program.varying
        added = {part: np.union1d(old.at(part), columns) for part in parts}
        new = Varying(old.positions | added)
        self.program = replace(program, varying=new)
        self.places = {
            part: new.span(part).start + np.searchsorted(added[part], columns) for part in parts
        }
        """Where the columns' entries are in a row of the wider table."""
        self._typical = np.zeros(new.width)
        for part in parts:
            self._typical[new.span(part)] = getattr(program, part)[added[part]]
        self._old_places = np.empty(old.width, np.int64)
        for part, at in old.positions.items():
            own = np.searchsorted(added[part], at) if part in parts else np.arange(len(at))
            self._old_places[old.span(part)] = new.span(part).start + own

    def widened(self, table: Floats) -> Floats:
        """The same outcomes, as a table of the new program."""
        wider = np.tile(self._typical, (len(table), 1))
        wider[:, self._old_places] = table
        return wider
