"""Whatever is done to a file, reading it gives a result or an `ms.Error` that says where."""

import gzip
import io
import json
import os
import shutil
import tracemalloc
import zipfile
from contextlib import suppress
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.saved_runs import made_up_run, rich_model
from support.smps_samples import BLOCKS, CORE, INDEP, SCENARIOS, write_smps
from support.sof_samples import SHOP, chain

import msplan as ms
from msplan import files
from msplan.lowering.model import LoweredModel
from msplan.model.model import define
from msplan.runs import store
from msplan.runs.folder import load_run, save_run

pytestmark = pytest.mark.filterwarnings("ignore::msplan.ModelWarning")
many = settings(max_examples=int(os.environ.get("MSPLAN_TEST_EXAMPLES", "60")))
seeds = st.randoms(use_true_random=True)

WORDS = [
    *["0", "-1", "1e30", "-1e30", "1e999", "1e19", "1e-320", "nan", "inf", "x", "'MARKER'", "é"],
    *["RHS", "RANGES", "BOUNDS", "ROWS", "COLUMNS", "OBJNAME", "QUADOBJ", "ENDATA", "EXPLICIT"],
    *["N", "E", "UP", "FX", "MI", "BL", "SC", "ROOT", "ADD", "NORMAL", "LOGNORM", "BLOCKS", ""],
]
VALUES = [None, True, -1, 0, 1, 3, 0.5, 10**400, 2**62, 1e300, float("nan"), "", "x", [], {}, [[]]]
FULL_CORE = CORE.replace("BOUNDS", "RANGES\n R LIMIT 9\nBOUNDS").replace(
    "ENDATA", " LO BND MAKE 0\nQUADOBJ\n BUY BUY 1\nENDATA"
)
MORE = "INDEP NORMAL\n MAKE USE 1 0.1\nINDEP DISCRETE\n UP B MAKE 5 1\n R LIMIT 9 NOW 1\n"


def damage_bytes(content, random):
    at = random.randrange(len(content))
    noise = random.randbytes(random.randrange(4))
    tail = random.choice([b"", content[at + 1 :], content[at + len(noise) :]])
    return content[:at] + noise + tail


def damage_lines(text, random):
    lines = [line.split(" ") for line in text.splitlines()]
    for _ in range(random.randint(1, 3)):
        line, action = random.choice(lines), random.randrange(6)
        if action == 0:
            lines.remove(line)
        elif action == 1:
            lines.insert(random.randrange(len(lines)), [*line])
        else:
            fields = [at for at, word in enumerate(line) if word] or [0]
            word = random.choice(WORDS if action < 4 else (CORE + text).split())
            line[random.choice(fields)] = word
    return "\n".join(map(" ".join, lines))


def damage_json(content, random):
    content, slots = json.loads(json.dumps(content)), []

    def collect(part):
        keys = part if isinstance(part, dict) else range(len(part)) if type(part) is list else ()
        for key in keys:
            slots.append((part, key))
            collect(part[key])

    collect(content)
    (part, key), (source, other) = random.choice(slots), random.choice(slots)
    action = random.randrange(5)
    if action == 0:
        del part[key]
    else:
        part[key] = json.loads(json.dumps(source[other])) if action == 1 else random.choice(VALUES)
    return content


def read_and_lower(path):
    try:
        lowered = LoweredModel(define(ms.read_model(path)))
        assert all(len(stage.table) for stage in lowered.stages.values())
    except ms.Error as error:
        assert any(file.name in str(error) for file in path.parent.iterdir())


@many
@given(seeds)
def test_smps(tmp_path, random):
    body = random.choice([INDEP, BLOCKS, SCENARIOS]) + random.choice(["", MORE])
    path = write_smps(tmp_path, body, FULL_CORE)
    file = path.with_suffix(random.choice([".sto", ".sto", ".cor", ".cor", ".tim"]))
    if random.random() < 0.8:
        file.write_text(damage_lines(file.read_text(), random), encoding="utf-8")
    else:
        pack = random.choice([bytes, partial(gzip.compress, mtime=0)])
        file.write_bytes(damage_bytes(pack(file.read_bytes()), random))
    read_and_lower(path)


@pytest.fixture(scope="module")
def documents(tmp_path_factory):
    model = ms.Model(1)
    (stage,) = model.stages
    x, price = stage.variable("x", 2, lower=0, integer=True, start=1), stage.random("p", [1, 2])
    stage.constrain(price * x[0] + x[1] ** 2 <= 3)
    stage.minimize(ms.exp(x[0] / 2) ** 3 - ms.maximum(x[1], 1))
    path = tmp_path_factory.mktemp("sof") / "curved.sof.json"
    ms.write_model(model, path)
    return [SHOP, json.loads(path.read_text()), chain([1, 0], [[0, 1], [0.5, 0.2]], [1, 2])]


@many
@given(seeds)
def test_stoch_opt_format(tmp_path, documents, random):
    content, path = random.choice(documents), tmp_path / "model.sof.json"
    if random.random() < 0.9:
        path.write_text(json.dumps(damage_json(content, random)))
    else:
        path.write_bytes(damage_bytes(json.dumps(content).encode(), random))
    read_and_lower(path)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    save_run(made_up_run(rich_model()), folder)
    return folder


@many
@given(seeds)
def test_a_damaged_run_is_refused_or_is_the_same_run(tmp_path, saved, random):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    file = random.choice(sorted(tmp_path.glob("[!.]*")))
    file.write_bytes(damage_bytes(file.read_bytes(), random))
    with suppress(ms.Error):
        load_run(tmp_path)
        assert store.read(tmp_path) == store.read(saved)


def reseal(saved, folder, change):
    """A copy of the run, changed, with checksums that fit."""
    manifest, files = store.read(saved)
    parts = files | {
        "run.json": json.dumps({x: manifest[x] for x in ("method", "settings", "result")})
    }
    change(parts)
    checkpoint = store.Checkpoint(folder, {})
    for role in files:
        checkpoint.add(role, parts[role])
    checkpoint.commit(json.loads(parts["run.json"], parse_constant=lambda _: None))


@many
@given(seeds)
def test_a_damaged_run_with_fitting_checksums(tmp_path, saved, random):
    def change(parts):
        role = random.choice([*sorted(parts), *["model.json"] * 6])
        if role.endswith(".json"):
            parts[role] = json.dumps(damage_json(json.loads(parts[role]), random)).encode()
        else:
            parts[role] = damage_bytes(parts[role], random)

    reseal(saved, tmp_path, change)
    with suppress(ms.Error):
        assert load_run(tmp_path).definition.stages


def assert_refused_cheaply(read, path, told):
    tracemalloc.start()
    try:
        with pytest.raises(ms.InputError, match=told):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 50 * 2**20
    finally:
        tracemalloc.stop()


def test_the_limit_on_a_files_size(tmp_path, saved):
    path = write_smps(tmp_path)
    os.truncate(path, 501 * 2**20)
    assert_refused_cheaply(ms.read_model, path, "limit of 500 MB")
    shutil.copytree(saved, tmp_path / "run")
    os.truncate(next(tmp_path.glob("run/policy*.npz")), store.MAX_PART_BYTES + 1)
    assert_refused_cheaply(load_run, tmp_path / "run", "limit of 4 GB")


def test_the_limit_on_decompressed_size(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 100 * 2**20)
    (tmp_path / "a.sof.json.gz").write_bytes(gzip.compress(bytes(2**20)) * 2000)
    assert_refused_cheaply(ms.read_model, tmp_path / "a.sof.json.gz", "more than the limit of 100")


def test_a_runs_arrays_are_never_decompressed(tmp_path, saved):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("float64.npy", bytes(2**20))
    reseal(saved, tmp_path, lambda parts: parts.update({"policy.npz": packed.getvalue()}))
    assert_refused_cheaply(load_run, tmp_path, "compressed")


def test_the_limits_on_nesting_and_line_length(tmp_path):
    for name, read, path in (
        ("a.sof.json", ms.read_model, tmp_path / "a.sof.json"),
        ("run.json", load_run, tmp_path),
    ):
        (tmp_path / name).write_text('{"a\\"]]": ' + "[" * 10**6)
        assert_refused_cheaply(read, path, "limit of 200 levels")
    assert_refused_cheaply(ms.read_model, write_smps(tmp_path, "x" * 10**6), "10,000 characters")
    assert files.parse_json(json.dumps("[" * 999).encode(), tmp_path) == "[" * 999


@pytest.mark.parametrize(
    ("name", "piece", "told"),
    [("shop.sto", b"\n", "more lines than the limit"), ("a.sof.json", b"{,", "more values than")],
)
def test_the_limits_on_lines_and_values(tmp_path, name, piece, told):
    write_smps(tmp_path)
    (tmp_path / name).write_bytes(gzip.compress(piece * 2**20) * 20)
    with pytest.raises(ms.InputError, match=told):
        ms.read_model(tmp_path / name)


def test_a_long_bad_file_is_refused_at_its_first_bad_line(tmp_path):
    path = write_smps(tmp_path, INDEP + " a\n" * 2_000_000)
    assert_refused_cheaply(ms.read_model, path, "line 5: expected")
