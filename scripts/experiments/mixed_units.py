"""Random models in wildly mixed units, against the same models in plain units.

Usage: mixed_units.py [COUNT [FIRST_SEED]]
"""

import sys
import warnings
from collections import Counter
from itertools import cycle
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from support.mixed_units import assert_units_do_not_matter

KINDS = [
    (False, "sddp", "auto"),
    (False, "sddp", "highs"),
    (True, "dasc", "auto"),
    (True, "dasc", "daqp"),
    (True, "sddp", "auto"),
    (False, "sddp", "auto"),
    (True, "sddp", "daqp"),
]


def main(count: int = 2000, first: int = 0) -> None:
    warnings.simplefilter("ignore")
    endings = Counter[str]()
    for seed, (quadratic, method, solver) in zip(range(first + count), cycle(KINDS)):
        if seed < first:
            continue
        try:
            assert_units_do_not_matter(seed, quadratic=quadratic, method=method, solver=solver)
            endings["agree"] += 1
        except Exception as error:
            endings[type(error).__name__] += 1
            print(seed, quadratic, method, solver, " ".join(str(error).split())[:300], flush=True)
    print(dict(endings))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
