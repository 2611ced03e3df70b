"""SMPS files against values worked out by hand."""

import gzip

import numpy as np
import pytest
from support.smps_samples import BLOCKS, CORE, INDEP, SCENARIOS, TIME, VALUE, write_smps

import msplan as ms
from msplan.model.model import define

QMATRIX = "QMATRIX\n BUY BUY 4\n BUY MAKE 1\n MAKE BUY 1\n MAKE MAKE 1\n"


def value(path, method="extensive", **settings):
    return ms.train(ms.read_model(path, **settings), method).bound


@pytest.mark.parametrize("body", [INDEP, BLOCKS, SCENARIOS])
def test_each_kind_of_section_gives_the_same_two_stages(tmp_path, body):
    model = ms.read_model(write_smps(tmp_path, body))
    assert len(model.stages) == 2
    assert ms.train(model, "sddp").bound == pytest.approx(VALUE)


@pytest.mark.parametrize(
    "changes",
    [
        {"    ": "\t"},
        {"\n": "\r\n"},
        {"\n    ": "\n", "\n ": "\n"},
        {"RHS\n": "RHS   RIGHT\n* Größe\n\n"},
        {"5.0 ": "0.5D+1 "},
        {"\n": "\n ", "NAME": " NAME", "RHS": "*Note\n RHS"},
        {"\n": "\n  ", "NAME": "  NAME", "TIME": "  TIME", "STOCH": "  STOCH", "BUILD": "B 1 2"},
        {"\nRHS\n": "\n  RHS\n    * Note\n"},
        {"RHS\n": "RHS\n RIGHT LIMIT 10\n", "4.5\n": "4.5\n RIGHT DEMAND 4.5\n"},
        {"ENDATA\n": "ENDATA\x1a"},
        {"RIGHT     LIMIT": "          LIMIT", "RIGHT ": "RHS   ", "BND": "   "},
        {"BUILD     LIMIT   ": "build     cost    ", "RIGHT     DEMAND": "right     Demand"},
        {"DEMAND": "DE MAN", "BUILD": "B 1 2"},
        {"MAKE ": "BL   ", "BUY": "SC "},
        {" L  USE": " N  SPARE\n L  USE", "USE       -1.0": "USE -1 SPARE 7"},
    ],
    ids=str,
)
@pytest.mark.parametrize("body", [BLOCKS, SCENARIOS])
def test_the_ways_in_which_files_are_really_written(tmp_path, changes, body):
    path = write_smps(tmp_path, body)
    for file in tmp_path.iterdir():
        text = file.read_text()
        for old, new in changes.items():
            text = text.replace(old, new)
        file.write_bytes(text.encode("latin-1"))
    assert value(path) == pytest.approx(VALUE)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"RHS\n": "RHS\n RIGHT COST -7\n"}, VALUE + 7),
        ({"ROWS": "OBJSENSE\n MAX\nROWS", "COST      ": "COST -"}, -VALUE),
        ({"ROWS\n": "OBJNAME COST\nROWS\n N OTHER\n"}, VALUE),
        ({"BOUNDS": "RANGES\n R LIMIT 7\nBOUNDS"}, 3 + 0.5 * 1.5),
        ({" L  LIMIT": " E  LIMIT", "BOUNDS": "RANGES\n R LIMIT -6\nBOUNDS"}, 4 + 0.5 * 0.5),
        ({"BOUNDS": "RANGES\n R LIMIT 1e30\nBOUNDS", "100.0": "1e30"}, VALUE),
        ({"BOUNDS\n": "BOUNDS\n BV BND BUILD\n"}, 1 + 5 * (0.9 + 0.35)),
        ({"BOUNDS\n": "BOUNDS\n FX BND BUILD 5\n"}, 5),
        ({"BOUNDS\n": "BOUNDS\n LI BND BUILD 2.5\n"}, 3 + 0.5 * 1.5),
        ({"\n    BUY": "\n M 'MARKER' 'INTORG'\n    BUY"}, 2 + 0.5 * 3),
        ({"ENDATA": "QUADOBJ\n BUILD BUILD 2\nENDATA"}, VALUE + 4),
        (
            {"ENDATA": " FX BND MAKE 2\n" + QMATRIX + "ENDATA"},
            VALUE + 2 + 0.1 * (2 * 2.5**2 + 2 * 2.5),
        ),
    ],
    ids=str,
)
def test_the_parts_of_a_core_file(tmp_path, changes, expected):
    core = CORE
    for old, new in changes.items():
        core = core.replace(old, new)
    assert value(write_smps(tmp_path, core=core)) == pytest.approx(expected)


@pytest.mark.parametrize(("modifier", "low", "high"), [("ADD", -1, 1.5), ("MULTIPLY", 2 / 3, 1.5)])
def test_values_may_modify_those_of_the_core(tmp_path, modifier, low, high):
    body = f"INDEP DISCRETE {modifier}\n RHS DEMAND {low} 0.9\n RHS DEMAND {high} 0.1\n"
    assert value(write_smps(tmp_path, body)) == pytest.approx(VALUE)


def test_an_explicit_time_file_takes_any_order(tmp_path):
    core = CORE.replace(" L  LIMIT\n", "").replace("COLUMNS", " L  LIMIT\nCOLUMNS")
    time = (
        "TIME\nPERIODS EXPLICIT\n NOW\n LATER\nROWS\n DEMAND LATER\n USE LATER\n LIMIT NOW\n"
        "COLUMNS\n MAKE LATER\n BUY LATER\n BUILD NOW\nENDATA\n"
    )
    assert value(write_smps(tmp_path, core=core, time=time)) == pytest.approx(VALUE)


@pytest.mark.filterwarnings("ignore:.*are read as")
@pytest.mark.parametrize(
    ("header", "first", "second", "mean", "variance"),
    [
        ("UNIFORM", 1, 4, 2.5, 0.75),
        ("NORMAL", 3, 4, 3, 4),
        ("NORMAL ADD", 1, 4, 4, 4),
        ("LOGNORM", 1, 0.04, np.exp(1.02), np.expm1(0.04) * np.exp(2.04)),
        ("GAMMA", 2, 9, 18, 36),
        ("BETA MULTIPLY", 2, 6, 3 / 4, 9 / 48),
    ],
)
def test_continuous_distributions_have_their_moments(
    tmp_path, header, first, second, mean, variance
):
    path = write_smps(tmp_path, f"INDEP {header}\n RHS DEMAND {first} LATER {second}\n")
    stage = define(ms.read_model(path, samples=20_000)).stages[1]
    values = np.zeros((stage.tape.size, 20_000))
    values[stage.randoms[0].span] = stage.outcomes.T
    (row,) = (block.first for block in stage.constraints if block.name == "at_least")
    demand = -(stage.rows @ stage.tape.evaluate(values))[row]
    assert (demand.mean(), demand.var()) == pytest.approx((mean, variance), rel=0.04)


def many_demands(tmp_path, count=40):
    """Each demand is 1 or, one time in four, 5. Each is bought at 1."""
    rows, columns = ([f"{letter}{i}" for i in range(count)] for letter in "DY")
    core = "NAME\nROWS\n N COST\n" + "".join(f" G {row}\n" for row in rows) + "COLUMNS\n X COST 1\n"
    core += "".join(f" {y} COST 1 {d} 1\n" for y, d in zip(columns, rows, strict=True)) + "ENDATA\n"
    body = "INDEP DISCRETE\n" + "".join(f" RHS {d} 1 0.75\n RHS {d} 5 0.25\n" for d in rows)
    return write_smps(tmp_path, body, core, "TIME\nPERIODS\n X COST A\n Y0 D0 B\nENDATA\n")


def test_too_many_outcomes_are_sampled_and_a_saved_run_still_draws_fresh_ones(tmp_path):
    with pytest.warns(ms.ModelWarning, match=r"10\^12 outcomes.*sample of 200"):
        ms.read_model(many_demands(tmp_path))
    policy = ms.train(ms.read_model(tmp_path / "shop.sto", samples=8), "sddp", out=tmp_path / "run")
    assert policy.bound == pytest.approx(80)  # A stratified sample has the exact mean.
    costs = [ms.simulate(p, paths=60).costs for p in (policy, ms.load(tmp_path / "run"))]
    np.testing.assert_allclose(*costs)
    assert len(np.unique(np.round(costs[1], 6))) > 8


def test_few_outcomes_are_listed_whatever_samples_allows(tmp_path):
    stage = define(ms.read_model(many_demands(tmp_path, 3), samples=8)).stages[1]
    assert not stage.is_sampled and stage.probabilities @ stage.outcomes == pytest.approx([2] * 3)


def test_sloppy_probabilities_and_period_labels_are_mended_aloud(tmp_path):
    with pytest.warns(ms.ModelWarning, match="sum to 1.0002"):
        assert value(write_smps(tmp_path, INDEP.replace("0.9", "0.9002"))) < VALUE
    with pytest.warns(ms.ModelWarning, match="labelled NOW"):
        assert value(write_smps(tmp_path, INDEP.replace("LATER", "NOW"))) == pytest.approx(VALUE)


def test_many_probabilities_may_each_be_rounded(tmp_path):
    body = "INDEP DISCRETE\n" + "".join(f" RHS DEMAND {1 + k % 2} 0.038\n" for k in range(26))
    with pytest.warns(ms.ModelWarning, match="sum to 0.988"):
        assert value(write_smps(tmp_path, body)) == pytest.approx(2)


@pytest.mark.parametrize("suffix", [".cor", ".tim", ".sto"])
@pytest.mark.parametrize("end", ["", "\n", "\n\x1a"])
def test_a_file_with_no_endata_is_read_with_a_warning(tmp_path, suffix, end):
    file = write_smps(tmp_path).with_suffix(suffix)
    file.write_text(file.read_text().replace("\nENDATA\n", end))
    with pytest.warns(ms.ModelWarning, match=f"shop{suffix} has no ENDATA.*cut short"):
        assert value(file) == pytest.approx(VALUE)


@pytest.mark.filterwarnings("error")
def test_an_unlisted_number_is_the_parents_with_a_warning_if_the_cores_differs(tmp_path):
    def with_price(price):
        return write_smps(tmp_path, SCENARIOS.replace(" SC HIGH", f" BUY COST {price}\n SC HIGH"))

    assert value(with_price(5)) == pytest.approx(VALUE)
    with pytest.warns(ms.ModelWarning, match="line 6.*BUY COST.*parent's 8.*core's 5"):
        assert value(with_price(8)) == pytest.approx(2 + 0.1 * 2.5 * 8)


def test_an_mps_file_is_the_core_only_with_a_time_file_of_its_name(tmp_path):
    path = write_smps(tmp_path).rename(tmp_path / "shop-2.sto")
    (tmp_path / "shop-2.mps").write_text(CORE.replace("5.0", "50."))
    with pytest.warns(ms.ModelWarning, match="shop.cor is taken as the core.*not shop-2.mps"):
        assert value(path) == pytest.approx(VALUE)
    (tmp_path / "shop-2.tim").write_text(TIME)
    assert value(path) == pytest.approx(4.5)


def test_messages_about_the_model_name_its_file(tmp_path):
    path = write_smps(tmp_path, core=CORE.replace("ENDATA", "QUADOBJ\n BUY BUY -1\nENDATA"))
    with pytest.raises(ms.ModelError, match=r"not convex.*\(shop.sto\)"):
        ms.train(ms.read_model(path), "sddp")


def test_the_other_files_are_found_by_name_or_named(tmp_path):
    path = write_smps(tmp_path).rename(tmp_path / "shop-2.sto")
    (tmp_path / "dear.cor").write_text(CORE.replace("5.0", "50."))
    for file in (path, tmp_path / "shop.tim"):
        file.with_name(f"{file.name}.gz").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    assert value(f"{path}.gz") == value(tmp_path / "shop.cor") == pytest.approx(VALUE)
    assert value(f"{path}.gz", core="dear.cor") == pytest.approx(4.5)
    (tmp_path / "shop.cor").rename(tmp_path / "cheap.cor")
    with pytest.raises(ms.InputError, match=r"several core files.*cheap.cor, dear.cor.*core="):
        ms.read_model(f"{path}.gz")


@pytest.mark.parametrize(
    ("part", "old", "new", "told"),
    [
        ("body", "INDEP         DISCRETE", "INDEP SUB", "line 2: INDEP SUB is not supported"),
        ("body", "INDEP         DISCRETE", "BLOCKS LINTR", "BLOCKS LINTR is not supported"),
        ("body", "INDEP         DISCRETE", "BLOCKS MVNORMAL", "MVNORMAL is not supported"),
        ("body", "INDEP         DISCRETE", "CHANCE", "CHANCE is not supported"),
        ("body", "INDEP         DISCRETE", "NODES", "NODES is not supported"),
        ("body", "0.9", "0.5", "sum to 0.6"),
        ("body", "RIGHT", "WRONG", "'WRONG' is neither a column nor"),
        ("body", "DEMAND", "DEMANDS", "no row 'DEMANDS' in .*shop.cor"),
        ("body", "4.5", "4,5", "'4,5' stands where a number is due"),
        ("body", "INDEP ", BLOCKS + "INDEP ", "DEMAND is already random"),
        ("body", INDEP, SCENARIOS + " BUILD COST 2\n", "changes BUILD COST.*earlier NOW"),
        ("body", INDEP, SCENARIOS + " UP B MAKE 2\n", "UP MAKE.*infinite"),
        ("core", " UP BND", " SC BND", "bound type SC is not supported"),
        ("core", "BOUNDS", "SOS", "SOS is not supported"),
        ("core", "BOUNDS", "QCMATRIX USE", "QCMATRIX is not supported"),
        ("core", "BOUNDS", " OTHER USE 1\nBOUNDS", "second RHS set, OTHER"),
        ("core", "RHS", " BUY LIMIT 1\nRHS", "LIMIT of NOW uses the column BUY of the later"),
        ("core", "RHS", " BUY COST 1\nRHS", "second value"),
        (
            "core",
            "BOUNDS",
            " RIGHT LIMIT 9\nBOUNDS",
            "line 14: the row LIMIT already has the value",
        ),
        ("core", CORE, "* Nothing\n", "shop.cor is empty"),
        ("core", "ENDATA", " LO BND BUY 200\nENDATA", "shop.cor: no value of BUY lies between"),
        ("time", "MAKE", "SELL", "shop.tim, line 4: there is no column 'SELL' in .*shop.cor"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, part, old, new, told):
    text = {"body": INDEP, "core": CORE, "time": TIME}[part].replace(old, new)
    with pytest.raises(ms.InputError, match=told):
        ms.read_model(write_smps(tmp_path, **{part: text}))


@pytest.mark.filterwarnings("ignore:.*not carried on")
def test_the_nodes_of_a_period_can_be_changed_apart(tmp_path):
    """They share what is built, but not their outcomes, titles or later additions."""
    core = ["NAME T", "ROWS", " N OBJ", " E R0", " E R1", " E R2", "COLUMNS"]
    core += [" X0 R0 1 R1 -1", " X1 R1 1 R2 -1", " X2 R2 1 OBJ 1", "ENDATA\n"]
    time = ["TIME T", "PERIODS", *(f" X{t} R{t} P{t}" for t in range(3)), "ENDATA\n"]
    stoch = ["STOCH T", "SCENARIOS DISCRETE", " SC A ROOT 0.25 P1", " RHS R1 1", " RHS R2 2"]
    stoch += [" SC B ROOT 0.75 P1", " RHS R1 3", " RHS R2 4", "ENDATA\n"]
    for suffix, lines in (("cor", core), ("tim", time), ("sto", stoch)):
        (tmp_path / f"t.{suffix}").write_text("\n".join(lines))
    model = ms.read_model(tmp_path / "t.sto")
    assert ms.train(model, "extensive").bound == pytest.approx(0.25 * 3 + 0.75 * 7)
    first, second = (stage for stage in model.stages if stage.t == 1)
    before = repr(first)
    second.constrain(second.state("extra", upper=0).outgoing >= 1)
    assert repr(first) == before
    with pytest.raises(ms.InfeasibleError):
        ms.train(model, "extensive")
    assert "regime 1" in define(model).stages[2].title
