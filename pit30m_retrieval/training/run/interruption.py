"""Holding back a signal to stop until the step is done and `last.ckpt` is written."""

import os
import signal
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

# SLURM warns with USR2 under submitit, and with USR1 in most hand-written scripts.
_SIGNAL_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")
# Mining or validation may outlast SLURM's warning, and a job that is killed is not requeued.
_LONGEST_HOLD_S = 60.0


class HeldSignals:
    """A signal reaches its usual handler at `release`, when it comes again, or after a while."""

    def __init__(self, longest_hold_s: float = _LONGEST_HOLD_S) -> None:
        self._longest_hold_s = longest_hold_s
        self._usual: dict[int, Any] = {}
        self._reminders: dict[int, threading.Timer] = {}
        self._pid = os.getpid()

    @property
    def waiting(self) -> set[int]:
        return set(self._reminders)

    @contextmanager
    def holding(self) -> Iterator[None]:
        if threading.current_thread() is threading.main_thread():
            numbers = [getattr(signal, name) for name in _SIGNAL_NAMES if hasattr(signal, name)]
            usual = {number: signal.getsignal(number) for number in numbers}
            self._usual = {n: how for n, how in usual.items() if how not in (None, signal.SIG_IGN)}
        self.listen()
        try:
            yield
            self.release(self.waiting)
        finally:
            for reminder in self._reminders.values():
                reminder.cancel()
            for number, handler in self._usual.items():
                signal.signal(number, handler)

    def listen(self) -> None:
        """Take the signals, also back from a library that has set its own handlers since."""
        for number in self._usual:
            signal.signal(number, self._hold)

    def release(self, numbers: Collection[int]) -> None:
        for number in sorted(self._usual.keys() & numbers):
            if reminder := self._reminders.pop(number, None):
                reminder.cancel()
            signal.signal(number, self._usual[number])
            signal.raise_signal(number)
            signal.signal(number, self._hold)  # the usual handler has let the run go on

    def _hold(self, number: int, _: object) -> None:
        if os.getpid() != self._pid:  # a forked loader worker, which ends with its parent
            return
        if number in self._reminders:
            self.release([number])
            return
        reminder = threading.Timer(self._longest_hold_s, os.kill, (self._pid, number))
        reminder.daemon = True
        self._reminders[number] = reminder
        reminder.start()


@contextmanager
def before_requeue(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` when submitit's handler is about to requeue the job."""
    requeue = signal.getsignal(signal.SIGUSR2) if "SUBMITIT_EXECUTOR" in os.environ else None
    if not callable(requeue):
        yield
        return

    def notify_first(number: int, frame: Any) -> None:
        with suppress(Exception):  # nothing may stand in the way of the requeue
            notify()
        requeue(number, frame)

    signal.signal(signal.SIGUSR2, notify_first)
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR2, requeue)
