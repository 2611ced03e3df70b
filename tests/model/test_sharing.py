import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import msplan as ms
from msplan.model.forms import ShortForm, added, added_short
from msplan.model.model import define


def stages_of(write, count=3):
    model = ms.Model(count)
    for stage in model.stages:
        write(stage)
    return define(model).stages


def test_stages_that_differ_in_prices_share_the_rest():
    def write(stage):
        level = stage.state("level", ["a", "b"], lower=0, upper=[4, 5], initial=1)
        stage.constrain(level.outgoing <= level.incoming + stage.random("rain", [0, 1]))
        stage.minimize((stage.t + 1) * ms.abs(level.outgoing).sum())

    first, second, _ = stages_of(write)
    for part in ("tape", "lower", "variables", "incoming", "randoms", "constraints", "rows"):
        assert getattr(first, part) is getattr(second, part)
    assert first.cost.indices is second.cost.indices
    assert (first.cost.data.tolist(), second.cost.data.tolist()) == ([1, 1], [2, 2])


def test_like_stages_keep_their_own_numbers_and_labels():
    def write(stage):
        t = stage.t
        x = stage.variable("x", [[1], [1.0], [True]][t], upper=t, integer=t == 1)
        level = stage.state("level", initial=t).incoming
        stage.constrain(
            x ** (t + 2) <= level + stage.random("r", [1, 2], [0.5, 0.5] if t else [1, 0])
        )
        stage.minimize((1 - t) * x[0])

    stages = stages_of(write)
    blocks = [stage.variables[0] for stage in stages]
    assert [block.labels for block in blocks] == [["1"], ["1.0"], ["True"]]
    assert [stage.upper[1] for stage in stages] == [0, 1, 2]
    assert [stage.integer[1] for stage in stages] == [False, True, False]
    assert [stage.incoming[0].initial[0] for stage in stages] == [0, 1, 2]
    assert [stage.tape.exponent.max() for stage in stages] == [2, 3, 4]
    assert [len(stage.outcomes) for stage in stages] == [1, 2, 2]
    assert [stage.cost.data.tolist() for stage in stages] == [[1], [], [-1]]


TERMS = st.dictionaries(st.integers(0, 3), st.sampled_from([0.0, 0.1, 0.7, -0.1, 1e16, -1e16]))


@given(st.lists(TERMS, min_size=1, max_size=12))
def test_short_forms_add_to_the_last_bit_as_arrays_do(rows):
    parts = [ShortForm(tuple(sorted(row)), tuple(row[at] for at in sorted(row))) for row in rows]
    for short, long in zip(added_short(parts).forms, added([p.forms for p in parts]), strict=True):
        np.testing.assert_array_equal(short, long)


def test_a_repeated_transition_matrix_leads_to_each_stages_own_nodes():
    moves = [[1, 0], [0.25, 0.75]]
    graph = ms.Graph.markov([[[0.5, 0.5]], moves, moves, np.eye(2)], back_to=1)
    assert [node.children for node in graph.nodes] == [
        *(((2, 1),), ((2, 0.25), (3, 0.75))),
        *(((4, 1),), ((4, 0.25), (5, 0.75))),
        *(((2, 1),), ((3, 1),)),
    ]
    assert graph.is_cyclic
