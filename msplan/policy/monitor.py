"""What goes on around a method while it runs: the log, the limits, checkpoints and signals."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from msplan.core.method import SIGNED, Result
from msplan.deadline import Deadline
from msplan.errors import InputError

Row = dict[str, float | None]
_FIRST_CHECKPOINT, _LONGEST_WAIT = 2.0, 60.0


class Monitor:
    """`iterations` and the deadline count from now, also when `log` continues an earlier run.

    `unit` turns a method's cost into the user's value, so it is negative for a profit.
    """

    def __init__(
        self,
        log: list[Row],
        unit: float,
        deadline: Deadline,
        *,
        iterations: int | None,
        show: Callable[[Row], None] | None,
        save: Callable[[Result], None] | None,
    ) -> None:
        self.log = log
        self.iteration = len(log)
        self._unit = unit
        self._deadline = deadline
        self._earlier = (log[-1]["seconds"] or 0.0) if log else 0.0
        self._last = None if iterations is None else self.iteration + iterations
        self._show = show
        self._save = save
        self._interval = _checkpoint_interval()
        self._checkpoint_at = _FIRST_CHECKPOINT if self._interval is None else self._interval

    @property
    def elapsed(self) -> float:
        return self._deadline.elapsed

    def record(self, snapshot: Callable[[], Result], **row: float | None) -> str | None:
        self.iteration += 1
        self._deadline.grace_ends = 0.0
        entry: Row = {"iteration": self.iteration, "seconds": self._earlier + self.elapsed}
        entry["bound"] = None
        for name, value in row.items():
            entry[name] = value if value is None or name not in SIGNED else self._unit * value + 0.0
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
        is_last = self._last is not None and self.iteration >= self._last
        if is_last and not self._deadline.is_interrupted:
            return "iterations"
        return self._deadline.reason


@contextmanager
def stopping_on_signals(deadline: Deadline, *, saves: bool) -> Iterator[None]:
    """Ctrl-C brings the deadline forward to now, and a second one ends the run at once.

    If the run `saves`, SIGTERM stops it too, and then takes its course.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received = set()

    def interrupt(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and deadline.is_interrupted:
            raise KeyboardInterrupt
        deadline.is_interrupted = True
        received.add(number)

    caught = [signal.SIGINT, signal.SIGTERM] if saves else [signal.SIGINT]
    previous = {number: signal.signal(number, interrupt) for number in caught}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if signal.SIGTERM in received:
        signal.raise_signal(signal.SIGTERM)


def _checkpoint_interval() -> float | None:
    text = os.environ.get("MSPLAN_CHECKPOINT_SECONDS")
    try:
        return float(text) if text else None
    except ValueError:
        raise InputError(f"MSPLAN_CHECKPOINT_SECONDS must be a number, not {text!r}.") from None
