"""How often a default run's 95% interval holds its policy's exact value.

Usage: interval_coverage.py [SEEDS]
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from support.rare_outcomes import cold_snap, covers, spare_parts, workshop

if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 200
    for build in (workshop, cold_snap, spare_parts):
        model = build()
        print(
            build.__name__,
            sum(covers(model, seed) for seed in range(seeds)),
            "of",
            seeds,
            flush=True,
        )
