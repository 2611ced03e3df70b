"""The `msplan` command: its subcommands, and how a failure ends it."""

import gc
import os
import signal
import socket
import sys
import threading
import time
import warnings
from contextlib import suppress
from typing import NoReturn

import click

from msplan.cli import models, output, report, runs, scenarios, values
from msplan.errors import Error, ModelWarning
from msplan.garbage import RARELY
from msplan.version import __version__

INTERRUPTED = 130
_ORDERLY_SECONDS = 0.6  # For the command to end by itself after a second Ctrl-C.


class _InOrder(click.Group):
    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_InOrder, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="msplan")
def msplan() -> None:
    """Planning under uncertainty.

    \b
    To start:
      msplan train reservoir
      msplan simulate
      msplan report

    MODEL is a Python file that defines build(), a bundled case's name, or an SMPS or
    StochOptFormat file. RUN is a folder that `train` wrote.

    Exit codes: 0 done, 2 bad input, 3 infeasible or unbounded, 4 solver failure, 130 interrupted.
    """


for command in (
    *(models.cases, models.init, models.check, runs.train, runs.simulate, runs.compare),
    *(values.values, values.decide, report.report, scenarios.scenarios, models.convert),
):
    msplan.add_command(command)


def main() -> NoReturn:
    # The arrays are small, so BLAS threads cost time; and results must not depend on their count.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Searching the libraries' own objects for garbage, on import and on exit, takes a tenth of a
    # short command's time.
    gc.set_threshold(RARELY)
    _end_on_second_interrupt()
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)


def _end_on_second_interrupt() -> None:
    """Python handles a signal only between library calls, but it tells a socket of it at once."""
    listening, speaking = socket.socketpair()
    speaking.setblocking(False)
    signal.set_wakeup_fd(speaking.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with speaking:
            for _ in range(2):
                while listening.recv(1)[0] != signal.SIGINT:
                    pass
            time.sleep(_ORDERLY_SECONDS)
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()


def run(arguments: list[str]) -> int:
    """The exit code."""
    as_json = "--json" in arguments
    with warnings.catch_warnings(), output.notices():
        warnings.simplefilter("always", ModelWarning)
        try:
            return msplan.main(arguments, "msplan", standalone_mode=False) or 0
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
            return 0
        except click.ClickException as error:
            context = getattr(error, "ctx", None)
            hint = f"\nSee `{context.command_path} --help`." if context else ""
            return output.fail(error.format_message() + hint, 2, as_json=as_json)
        except Error as error:
            return output.fail(str(error), error.exit_code, as_json=as_json)
        except (click.Abort, KeyboardInterrupt):
            return output.fail("Interrupted.", INTERRUPTED, as_json=as_json)
        except MemoryError:
            message = "Out of memory. Use fewer outcomes, stages or paths."
            return output.fail(message, 2, as_json=as_json)
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            return output.fail(f"{where}{error.strerror or error}.", 2, as_json=as_json)
