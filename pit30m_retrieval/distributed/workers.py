"""A rank's loader workers: the cores that they may use, and the signals that they obey."""

import os
import signal
import sys
import threading


def cores_per_rank() -> int:
    usable = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    # SLURM may have bound this rank to its own share already, so it is the node's that is divided.
    on_node = int(os.environ.get("SLURM_CPUS_ON_NODE", usable))
    return max(min(usable, on_node // int(os.environ.get("LOCAL_WORLD_SIZE", 1))), 1)


def leave_signals_to_parent(_worker: int) -> None:
    """A `worker_init_fn`. SLURM signals every process of a job, but only the rank can save it."""
    if sys.platform != "linux":
        return
    # A forked worker has inherited its parent's handlers, among them the one that requeues.
    for number in (signal.SIGUSR1, signal.SIGUSR2, signal.SIGCONT):
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    threading.Thread(target=_end_when_parent_says, args=(os.getppid(),), daemon=True).start()


def _end_when_parent_says(parent: int) -> None:
    """torch ends a worker with SIGTERM too. A worker whose parent has died ends by itself."""
    while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent:
        pass
    os._exit(0)
