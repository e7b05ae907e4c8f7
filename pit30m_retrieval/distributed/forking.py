"""Forking workers from a process in which native threads, such as gloo's, call into Python.

If such a thread is just registering with the interpreter, CPython 3.11 leaves its lock held in the
child, which then hangs before it runs a line. The job would wait for that worker for ever.
"""

import multiprocessing
from multiprocessing.connection import Connection, wait
from multiprocessing.context import BaseContext
from typing import Any

_START_WITHIN_S = 20.0  # a sound child answers in milliseconds


def checked_fork() -> BaseContext:
    """A `fork` context whose processes are forked anew if they do not come to life."""
    fork: Any = multiprocessing.get_context("fork")  # Windows has none

    class CheckedProcess(fork.Process):
        to_parent: Connection

        @staticmethod
        def _Popen(process: "CheckedProcess") -> Any:
            while True:
                to_child, process.to_parent = multiprocessing.Pipe()
                with to_child, process.to_parent:
                    child = fork.Process._Popen(process)
                    if to_child.poll(_START_WITHIN_S):
                        to_child.send(None)
                        return child
                child.kill()
                child.wait()

        def run(self) -> None:
            # It touches no queue until the parent has decided to keep it.
            self.to_parent.send(None)
            wait([self.to_parent, multiprocessing.parent_process().sentinel])  # type: ignore[union-attr]
            super().run()

    context: Any = type(fork)()
    context.Process = CheckedProcess
    return context
