"""What goes on around a method while it runs: the log, the limits, checkpoints and signals."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from msplan.core.method import SIGNED, Result
from msplan.errors import InputError

Row = dict[str, float | None]
_FIRST_CHECKPOINT, _LONGEST_WAIT = 2.0, 60.0


class Monitor:
    """`iterations` and `time_limit` count from now, also when `log` continues an earlier run."""

    def __init__(
        self,
        log: list[Row],
        sign: int,
        started: float,
        *,
        iterations: int | None,
        time_limit: float | None,
        show: Callable[[Row], None] | None,
        save: Callable[[Result], None] | None,
    ) -> None:
        self.log = log
        self.iteration = len(log)
        self._sign = sign
        self._started = started
        self._earlier = (log[-1]["seconds"] or 0.0) if log else 0.0
        self._last = None if iterations is None else self.iteration + iterations
        self._time_limit = time_limit
        self._show = show
        self._save = save
        self._interval = _checkpoint_interval()
        self._checkpoint_at = _FIRST_CHECKPOINT if self._interval is None else self._interval
        self._interrupted = False

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    def record(self, snapshot: Callable[[], Result], **row: float | None) -> str | None:
        self.iteration += 1
        entry: Row = {"iteration": self.iteration, "seconds": self._earlier + self.elapsed}
        entry["bound"] = None
        for name, value in row.items():
            entry[name] = value if value is None or name not in SIGNED else self._sign * value + 0.0
        self.log.append(entry)
        if self._show:
            self._show(entry)
        if self._save and self.elapsed >= self._checkpoint_at:
            before = self.elapsed
            self._save(snapshot())
            usual = max(min(before, _LONGEST_WAIT), 20 * (self.elapsed - before))
            self._checkpoint_at = self.elapsed + (
                usual if self._interval is None else self._interval
            )
        return self.must_stop()

    def must_stop(self) -> str | None:
        if self._interrupted:
            return "interrupted"
        if self._last is not None and self.iteration >= self._last:
            return "iterations"
        if self._time_limit is not None and self.elapsed >= self._time_limit:
            return "time_limit"
        return None

    @contextmanager
    def stopping_cleanly(self) -> Iterator[None]:
        """Ctrl-C ends the iteration under way, and a second one ends at once.

        SIGTERM does the same where there is a folder to save to.
        """
        if threading.current_thread() is not threading.main_thread():
            yield
            return

        def interrupt(number: int, frame: FrameType | None) -> None:
            if self._interrupted and number == signal.SIGINT:
                raise KeyboardInterrupt
            self._interrupted = True

        caught = [signal.SIGINT, *([signal.SIGTERM] if self._save else [])]
        previous = {number: signal.signal(number, interrupt) for number in caught}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _checkpoint_interval() -> float | None:
    text = os.environ.get("MSPLAN_CHECKPOINT_SECONDS")
    try:
        return float(text) if text else None
    except ValueError:
        raise InputError(f"MSPLAN_CHECKPOINT_SECONDS must be a number, not {text!r}.") from None
