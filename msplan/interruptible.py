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
    if highspy := sys.modules.get("highspy"):
        # The child would inherit a pool of threads with no threads in it, and wait for ever.
        highspy.Highs.resetGlobalScheduler(True)
    reading, writing = os.pipe()
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])  # Until it has a handler.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # The child needs no other thread.
        child = os.fork()
    if not child:
        _answer(work, writing)
    signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
    os.close(writing)
    try:
        with os.fdopen(reading, "rb") as replies:
            last_call, pipe = float("inf"), select.poll()
            pipe.register(replies, select.POLLIN)
            while not pipe.poll(1000 * _POLL_SECONDS):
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
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])
        try:
            reply = work(), None
        except Exception as error:
            reply = None, error  # type: ignore[assignment]
        with os.fdopen(pipe, "wb") as replies:
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
    finally:
        os._exit(0)
