"""Drawing paths."""

import numpy as np
from support.like_nodes import like_nodes

from msplan.core.sample_paths import sampled_paths
from msplan.model.model import define


def test_few_paths_are_the_first_of_their_block():
    definition = define(like_nodes(5, 4))
    whole, few = (sampled_paths(definition, 3, 0, None, fresh=True, wanted=n) for n in (None, 7))
    assert np.array_equal(few.nodes, whole.nodes[:, :7])
    assert np.array_equal(few.listed, whole.listed[:, :7])
