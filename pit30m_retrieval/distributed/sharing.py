"""Dividing work between ranks and their cores, and waiting for work that cannot be divided."""

import gc
import math
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch.utils.data import DataLoader, Dataset

from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.distributed.forking import checked_fork
from pit30m_retrieval.distributed.workers import cores_per_rank, leave_signals_to_parent
from pit30m_retrieval.errors import UserError

Task = TypeVar("Task")
Result = TypeVar("Result")

FEWEST_FORKED_ROWS = 16  # starting and ending the workers takes about a tenth of a second
_TASKS_AHEAD = 4  # for each worker, so that one slow task does not hold the others up
_LONGEST_STRETCH = 128
_HEARTBEAT_S = 1.0


def stretches(rows: np.ndarray, multiple: int) -> list[np.ndarray]:
    """Tasks of consecutive rows, as neighbours need the same map frames.

    The first is one row, as `shared` does it before it forks. The others are as few and as even as
    can be, in a multiple of this number.
    """
    count = multiple * math.ceil(len(rows) / (multiple * _LONGEST_STRETCH))
    return [some for some in (rows[:1], *np.array_split(rows[1:], count or 1)) if len(some)]


def worker_count(fork: bool) -> int:
    """The processes among which `shared` divides its tasks. All ranks call this."""
    return sum(ranks.gather(_cores() if fork else 1))


def shared(
    work: Callable[[Task], Result], tasks: Iterable[Task], fork: bool = False
) -> Iterator[Result]:
    """Every rank yields every task's result, in order. The ranks take the tasks in turn.

    With `fork`, a rank spreads its own over its cores. `work` must then leave the GPU alone, and
    only what it returns comes back.
    """
    rank, count = ranks.rank(), ranks.world_size()
    turns = groupby(enumerate(tasks), lambda numbered: numbered[0] // count)
    # The last turn may have no task for this rank.
    own = ([task for number, task in turn if number % count == rank] for _, turn in turns)
    for results in (_on_all_cores if fork else map)(lambda some: [*map(work, some)], own):
        for gathered in ranks.gather(results):
            yield from gathered


def on_first_rank(work: Callable[[], Result]) -> Result | None:
    """The others wait, however long it takes, and get None. A `UserError` is raised on all."""
    if ranks.world_size() == 1:
        return work()
    result, outcome = None, None
    if ranks.rank() == 0:
        try:
            with _heartbeat():
                result, outcome = work(), ""
        except UserError as error:
            outcome = str(error)
    while (mistake := ranks.from_first_rank(outcome)) is None:
        pass
    if mistake:
        raise UserError(mistake)
    return result


def for_all_ranks(work: Callable[[], Result]) -> Result:
    """As `on_first_rank`, but every rank gets the result."""
    return ranks.from_first_rank(on_first_rank(work))  # type: ignore[return-value]


@contextmanager
def _heartbeat() -> Iterator[None]:
    """Each beat starts the waiting ranks' time-out anew."""
    done = threading.Event()

    def beat() -> None:
        while not done.wait(_HEARTBEAT_S):
            ranks.from_first_rank(None)

    (thread := threading.Thread(target=beat, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _cores() -> int:
    """`OMP_NUM_THREADS` limits them, through torch. Only on Linux is forking safe."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 1
    return min(cores_per_rank(), torch.get_num_threads())


def _on_all_cores(work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """Processes, as threads would queue for the interpreter."""
    cores, waiting = _cores(), list(tasks)
    if cores == 1 or len(waiting) < 3:
        yield from map(work, waiting)
        return
    with _one_thread_each():
        yield work(waiting.pop(0))  # so that the workers inherit the kernels that it loads
        for result in DataLoader(
            _Results(work, waiting),
            batch_size=None,
            collate_fn=lambda result: result,
            num_workers=min(cores, len(waiting)),
            prefetch_factor=_TASKS_AHEAD,
            multiprocessing_context=checked_fork(),
            worker_init_fn=_start_worker,
            generator=torch.Generator(),  # leaves the global seed alone
        ):
            if isinstance(result, UserError | OSError):
                raise result
            yield result


@contextmanager
def _one_thread_each() -> Iterator[None]:
    """Set before the fork: a library's pool of threads does not survive one."""
    with ExitStack() as restore:
        restore.enter_context(threadpool_limits(1, "blas"))
        if opencv := sys.modules.get("cv2"):
            restore.callback(opencv.setNumThreads, opencv.getNumThreads())
            opencv.setNumThreads(1)
        yield


def _start_worker(number: int) -> None:
    """A worker of a killed job would wait for ever to hand over its result, with the map's lock."""

    def end_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    gc.freeze()  # a collection would walk, and so copy, all of the parent's objects
    leave_signals_to_parent(number)
    threading.Thread(target=end_with_parent, daemon=True).start()


class _Results(Dataset[Any]):
    def __init__(self, work: Callable[[Any], Any], tasks: list[Any]) -> None:
        self._work, self._tasks = work, tasks

    def __len__(self) -> int:
        return len(self._tasks)

    def __getitem__(self, index: int) -> Any:
        try:
            return self._work(self._tasks[index])
        except (UserError, OSError) as error:  # raised in a worker, it would arrive as a traceback
            return error
