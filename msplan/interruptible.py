"""Work that no callback can stop, done in a forked process so that the deadline still holds."""

import ctypes
import os
import pickle
import select
import signal
import sys
import time
import warnings
from collections.abc import Callable
from typing import NoReturn, TypeVar

from msplan import deadline
from msplan.errors import SolverError

Returned = TypeVar("Returned")
_POLL_SECONDS = 0.02
_ANSWER_SECONDS = 0.7  # After the deadline, for a search to hand over its best point.
_PR_SET_PDEATHSIG = 1


def interruptible(work: Callable[[], Returned]) -> Returned:
    """The result must pickle, and other effects are lost. Only Linux forks safely enough, so
    elsewhere the work is done in place."""
    if sys.platform != "linux" or deadline.current() is None:
        return work()
    reading, writing = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # The child needs no other thread.
        child = os.fork()
    if not child:
        _answer(work, writing)
    os.close(writing)
    try:
        with os.fdopen(reading, "rb") as replies:
            last_call = float("inf")
            while not select.select([replies], [], [], _POLL_SECONDS)[0]:
                if time.monotonic() > last_call:
                    deadline.check()
                if not deadline.remaining() and last_call == float("inf"):
                    os.kill(child, signal.SIGUSR1)
                    last_call = time.monotonic() + _ANSWER_SECONDS
            result, error = pickle.load(replies)
    except EOFError:
        raise SolverError(
            "A solver's process ended with no answer, as when memory runs out."
        ) from None
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    if isinstance(error, deadline.Stopped):
        deadline.check()  # Only this process knows the true reason.
    if error is not None:
        raise error
    return result


def _answer(work: Callable[[], object], pipe: int) -> NoReturn:
    try:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(
            signal.SIGUSR1, lambda *_: setattr(deadline.current(), "is_interrupted", True)
        )
        try:
            reply = work(), None
        except Exception as error:
            reply = None, error  # type: ignore[assignment]
        with os.fdopen(pipe, "wb") as replies:
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
    finally:
        os._exit(0)
