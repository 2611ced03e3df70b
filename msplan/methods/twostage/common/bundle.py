"""Tangents of the recourse at earlier trial points, which let a step see the kinks near it."""

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.methods.twostage.common.master import LinearCuts
from msplan.methods.twostage.common.memory import Resumable
from msplan.methods.twostage.common.samples import Recourse

GROUPS = 32
MOST_CUTS, MOST_ENTRIES = 256, 200_000
IDLE_TRIALS = 15
_KEPT = ("_groups", "_used", "_points", "_gradients", "_values")
LOCALITY = 0.01
SMOOTH = 0.02
FLAT, REMOTE = 1e-10, 1e4  # Beside the objective's size: cuts that could only upset the solver.


class Bundle(Resumable):
    """The tangents on one sample, whose outcomes it sums in groups."""

    SAVED = (*_KEPT, "_clock")

    def __init__(self, outgoing: Floats, at: Recourse, is_convex: bool) -> None:
        count, width = len(at.sample), len(outgoing)
        self._most = min(max(MOST_ENTRIES // max(width, 1), 16), MOST_CUTS)
        groups = max(min(self._most // 8, count), 1)
        places = (np.arange(count) % groups, np.arange(count))
        self._sums = sparse.csr_array((at.sample.weights, places), (groups, count))
        self._is_convex = is_convex
        self._groups, self._used = np.empty((2, 0), np.int64)
        self._points, self._gradients = np.empty((2, 0, width))
        self._values = np.empty(0)
        self._offered = np.empty(0, np.int64)
        self._clock = 0

    def kinked(self, step: Floats, before: Recourse, after: Recourse) -> Ints:
        """The groups that are far from quadratic over `step`, going by the trapezoid rule."""
        first, last = (self._sums @ (at.gradients @ step) for at in (before, after))
        error = self._sums @ (after.values - before.values) - (first + last) / 2
        return np.flatnonzero(np.abs(error) > SMOOTH * np.abs(last - first))

    def add(self, outgoing: Floats, at: Recourse, groups: Ints | None) -> None:
        """Tangents for these groups, or for all."""
        self._clock += 1
        groups = np.arange(self._sums.shape[0]) if groups is None else groups
        self._groups = np.append(self._groups, groups)
        self._used = np.append(self._used, np.full(len(groups), self._clock))
        self._points = np.vstack([self._points, np.tile(outgoing, (len(groups), 1))])
        self._gradients = np.vstack([self._gradients, (self._sums @ at.gradients)[groups]])
        self._values = np.append(self._values, (self._sums @ at.values)[groups])
        in_use = self._used > self._clock - IDLE_TRIALS
        for name in _KEPT:
            setattr(self, name, getattr(self, name)[in_use])

    def cuts(self, outgoing: Floats, at: Recourse, scale: Floats, size: float) -> LinearCuts:
        """Those most recently of use, among the ones that differ from the tangent at the centre.

        They are over the step, and bound a group's excess over that tangent. `size` is the
        objective's magnitude.
        """
        offsets = outgoing - self._points
        slopes = self._gradients - (self._sums @ at.gradients)[self._groups]
        reached = self._values + (self._gradients * offsets).sum(axis=1)
        errors = (self._sums @ at.values)[self._groups] - reached
        steepness = np.linalg.norm(slopes * scale, axis=1)
        if not self._is_convex:
            # A far tangent may pass through the centre's value by chance, and fake a kink there.
            far = LOCALITY * steepness * np.linalg.norm(offsets / scale, axis=1)
            errors = np.maximum(np.abs(errors), far)
        fit = (steepness > FLAT * size) & (errors < REMOTE * size)
        rows = np.flatnonzero(fit & (self._used > self._clock - IDLE_TRIALS))
        rows = rows[np.argsort(self._used[rows], kind="stable")]
        self._offered = rows = np.sort(rows[-self._most :])
        return LinearCuts(self._groups[rows], slopes[rows], -np.maximum(errors[rows], 0.0))

    def mark_active(self, duals: Floats) -> None:
        """Marks the cuts last offered that bore weight in a subproblem."""
        self._used[self._offered[duals > 1e-6]] = self._clock + 1
