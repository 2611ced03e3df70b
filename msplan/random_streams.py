"""Every use of random numbers has its own stream of the seed, so that none disturbs another."""

from enum import IntEnum, unique

import numpy as np


@unique
class Stream(IntEnum):
    """Seeded results depend on these numbers: add to them, and never change one."""

    PROXIMAL = 0
    TRAINING_SAMPLE = 1
    FORWARD_PASS = 2
    GAP_ESTIMATE = 3
    SIMULATION = 4
    FRESH_PATHS = 6
    KKT_SEARCH = 11
    SAMPLED_SQP = 21
    SAMPLED_SQP_ESTIMATE = 22
    SADDLE_ESCAPE = 23
    STARTING_POINTS = 31
    WARM_START = 41
    VALUE_TABLE = 42
    CUT_TABLE = 43
    INNER_BOUND = 44
    OUTER_CUTS = 45
    FITTED_VALUES = 51
    POLICY_COMPARISON = 52


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    """`key` tells apart the uses within one stream, such as the iterations."""
    return np.random.default_rng([seed, int(stream), *key])
