"""Models from and to other tools' files, chosen by the file's name."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msplan.errors import SOURCE, InputError
from msplan.files import plain_name
from msplan.formats.suffixes import EXTENSIVE_FORM, SMPS, STOCH_OPT_FORMAT

if TYPE_CHECKING:
    from msplan.model.model import Model

_READABLE = (*STOCH_OPT_FORMAT, *(suffix for suffixes in SMPS.values() for suffix in suffixes))


def is_model_file(path: str | os.PathLike[str]) -> bool:
    """Whether the name is one that `read_model` takes."""
    return plain_name(Path(path)).endswith(_READABLE)


def read_model(
    path: str | os.PathLike[str],
    *,
    core: str | None = None,
    time: str | None = None,
    samples: int | None = None,
    bound: float | None = None,
) -> "Model":
    """Read a model from SMPS (.sto) or StochOptFormat (.sof.json), plain or gzipped.

    Parameters
    ----------
    path : str or Path
        The file. An .mps file alone is a model of one stage.
    core, time : str, optional
        An SMPS problem's other files, if they are not found beside it.
    samples : int, optional
        An SMPS stage that has more outcomes than this is sampled.
    bound : float, optional
        As in `ms.Model`.

    Examples
    --------
    >>> ms.write_model(dam(), "dam.sof.json")
    >>> round(ms.train(ms.read_model("dam.sof.json")).bound)
    8333
    """
    from msplan.settings import whole

    path = _path(path)
    if not is_model_file(path):
        raise InputError(
            f"The name of {path} does not say its format. An SMPS file ends in .sto, and a "
            "StochOptFormat file in .sof.json; either may have .gz added."
        )
    source = SOURCE.set(path.name)
    try:
        path.stat()
        if plain_name(path).endswith(STOCH_OPT_FORMAT):
            from msplan.formats.sof.reader import read_sof

            for name, value in {"core": core, "time": time, "samples": samples}.items():
                if value is not None:
                    raise InputError(f"{name}= is for SMPS files, and {path} is StochOptFormat.")
            return read_sof(path, bound)
        from msplan.formats.smps.reader import read_smps

        core, time = (None if name is None else str(_path(name)) for name in (core, time))
        samples = None if samples is None else whole(samples, "samples")
        return read_smps(path, core, time, samples, bound)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from None
    finally:
        SOURCE.reset(source)


def write_model(model: "Model", path: str | os.PathLike[str], seed: int = 0) -> None:
    """Write a model as StochOptFormat, or write its extensive form.

    Parameters
    ----------
    model : Model
        The model to write.
    path : str or Path
        It ends in .sof.json, or in .mps or .lp for the extensive form. Add .gz to compress.
    seed : int
        A sampled random is written as the sample that `ms.train` takes with this seed.

    Examples
    --------
    >>> ms.write_model(dam(), "dam.mps")
    """
    from msplan.lowering.model import LoweredModel
    from msplan.model.model import define
    from msplan.settings import whole

    path = _path(path)
    if not plain_name(path).endswith(STOCH_OPT_FORMAT + EXTENSIVE_FORM):
        raise InputError(
            f"The name of {path} does not say a format that msplan writes. End it in .sof.json "
            "for StochOptFormat, or in .mps or .lp for the extensive form; add .gz to compress."
        )
    lowered = LoweredModel(define(model, whole(seed, "seed", 0)))
    if plain_name(path).endswith(STOCH_OPT_FORMAT):
        from msplan.formats.sof.writer import write_sof

        write_sof(lowered, path)
    else:
        from msplan.formats.extensive_file import write_extensive

        write_extensive(lowered, path)


def _path(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or "\0" in str(given):
        raise InputError(f"Expected the path of a file, but got {given!r:.60}.")
    return Path(os.path.expanduser(given))  # noqa: PTH111 - Path's raises for an unknown user.
