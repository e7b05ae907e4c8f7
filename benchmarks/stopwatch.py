"""Timing for the benchmarks. On a busy machine, use one thread and `--clock cpu`."""

import argparse
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")
CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}


def make_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--clock", choices=CLOCKS, default="wall")
    return parser


def timed(work: Callable[[], Result], clock: str, repeats: int = 1) -> tuple[float, Result]:
    """The shortest time in seconds, and the result."""
    times_s = []
    for _ in range(repeats):
        start_s = CLOCKS[clock]()
        result = work()
        times_s.append(CLOCKS[clock]() - start_s)
    return min(times_s), result
