"""Trains a sampled SMPS problem with whichever msplan is on the path, and prints JSON.

Arguments: the file, the samples, the target gap, the most seconds, and the paths to simulate.
"""

import json
import sys
import time
import warnings

import msplan as ms


def main(file: str, samples: str, gap: str, most_seconds: str, paths: str) -> None:
    warnings.simplefilter("ignore")
    model = ms.read_model(file, samples=int(samples))
    ms.train(model, "sddp", time_limit=0.5)  # So that no timing holds a compile.
    start = time.perf_counter()
    policy = ms.train(model, "sddp", gap=float(gap), time_limit=float(most_seconds))
    trained = time.perf_counter()
    found = {name: getattr(policy, name) for name in ("status", "iterations", "bound", "gap")}
    if int(paths):
        found["mean"] = ms.simulate(policy, paths=int(paths)).mean
        found["simulating"] = time.perf_counter() - trained
    print(json.dumps(found | {"seconds": trained - start}))


if __name__ == "__main__":
    main(*sys.argv[1:])
