"""An SMPS problem as a model, from any one of its three files."""

from pathlib import Path

from msplan.errors import InputError, warn
from msplan.files import plain_name
from msplan.formats.building import write_like
from msplan.formats.smps.core import read_core
from msplan.formats.smps.periods import Periods, read_periods
from msplan.formats.smps.places import Place, Places
from msplan.formats.smps.stages import PeriodWriter, Staircase
from msplan.formats.smps.stoch import Stoch, read_stoch
from msplan.formats.smps.uncertainty import Uncertainty
from msplan.formats.suffixes import SMPS
from msplan.model.model import Model
from msplan.model.stage import Stage


def read_smps(
    path: Path, core: str | None, time: str | None, samples: int | None, bound: float | None
) -> Model:
    files = _find_files(path, {"core": core, "time": time})
    program = read_core(files["core"])
    if "time" in files:
        places = Places(program, read_periods(files["time"], program))
        stoch = read_stoch(files["stoch"], places)
    else:
        places, stoch = Places(program, Periods.single(program)), Stoch()
    uncertainty = Uncertainty(stoch, places, samples)
    stairs = Staircase(places, _random_places(stoch))
    model = Model(uncertainty.graph, bound=bound)
    written: dict[int, Stage] = {}  # A period's stages differ only in their outcomes.
    for node, stage in enumerate(model.stages):
        random, values = uncertainty.declare(stage, node)
        if stage.t in written:
            write_like(stage, written[stage.t])
        else:
            PeriodWriter(stairs, stage.t, random).write(stage, values)
            written[stage.t] = stage
    return model


def _random_places(stoch: Stoch) -> list[Place]:
    listed = [outcome for block in stoch.blocks for outcome in block.outcomes]
    listed += [scenario.values for scenario in stoch.scenarios]
    places = dict.fromkeys(place for values in listed for place in values)
    return [*places, *(entry.place for entry in stoch.continuous)]


def _find_files(path: Path, named: dict[str, str | None]) -> dict[str, Path]:
    """An .mps file with no stoch file of its own name is a problem of one stage."""
    own = next(kind for kind, suffixes in SMPS.items() if plain_name(path).endswith(suffixes))
    files = {own: path}
    for kind, name in named.items():
        if name is not None:
            beside = path.parent / name
            is_elsewhere = not Path(name).exists() and beside.exists()
            files[kind] = beside if is_elsewhere else Path(name).expanduser()
    is_alone = all(_stem(other) != _stem(path) for other in _beside(path, "stoch"))
    if _is_mps(path) and is_alone and "time" not in files:
        return files
    return {kind: files.get(kind) or _companion(path, kind) for kind in SMPS}


def _stem(path: Path) -> str:
    return Path(plain_name(path)).stem


def _is_mps(path: Path) -> bool:
    return plain_name(path).endswith(".mps")


def _starts(short: str, long: str) -> bool:
    """Not within a number: `dcap2` does not start `dcap233`."""
    joint = long[len(short) - 1 : len(short) + 1]
    return long == short or (long.startswith(short) and not joint.isdigit())


def _beside(path: Path, kind: str) -> list[Path]:
    found = (file for file in path.parent.iterdir() if plain_name(file).endswith(SMPS[kind]))
    files = [file for file in found if not file.name.startswith(".")]
    return sorted(files, key=lambda file: SMPS[kind].index(Path(plain_name(file)).suffix))


def _likeliest_core(fitting: list[Path]) -> Path:
    """An .mps file with no time file of its own name is often the problem's extensive form."""
    closest = fitting[0]
    core = next((file for file in fitting if not _is_mps(file)), closest)
    if core == closest or _stem(closest) in map(_stem, _beside(closest, "time")):
        return closest
    warn(
        f"{core} is taken as the core file, and not {closest.name}, which has no time file of its "
        f"name. To choose, give --set core={core.name} (core= in Python)."
    )
    return core


def _companion(path: Path, kind: str) -> Path:
    """The file of the same name; or else the longest name that starts this one, as `storm.cor`
    starts `storm-27.sto`; or else the only file of its kind."""
    files, stem = _beside(path, kind), _stem(path)
    fitting = [file for file in files if _starts(_stem(file), stem)]
    fitting = fitting or (files if len(files) == 1 else [])
    fitting.sort(key=lambda file: (-len(_stem(file)), _is_mps(file), file.suffix.lower() == ".gz"))
    if fitting:
        return _likeliest_core(fitting) if kind == "core" else fitting[0]
    names = ", ".join(sorted(file.name for file in files)[:6])
    found = f"several {kind} files beside it ({names})" if files else f"no {kind} file beside it"
    setting = f"Name it with --set {kind}=FILE{SMPS[kind][0]} ({kind}= in Python)."
    raise InputError(f"{path} has {found}. {setting if kind != 'stoch' else 'Name a .sto file.'}")
