"""What camera_peers.py and lidar_peers.py share: our map, and timing the methods in turns."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from stopwatch import make_parser, timed

from pit30m_retrieval import Localizer, export_map


def parse_arguments(description: str, name: str):
    parser = make_parser(description)
    parser.add_argument("data", type=Path)
    parser.add_argument("cache", type=Path, nargs="?", default=Path("outputs", name))
    parser.add_argument("--every", type=int, default=1, help="take every Nth query")
    return parser.parse_args()


def open_ours(table: Path, cache: Path, *settings: str) -> tuple[Localizer, Localizer]:
    """With its stored geometry, and for retrieval alone."""
    if not (path := cache / "map").exists():
        export_map(table, path, settings)
    return Localizer.open(path, device="cpu"), Localizer.open(path, refine="none", device="cpu")


def compare(
    methods: dict[str, Callable[[int], np.ndarray | None]],
    truths: dict[int, np.ndarray],
    clock: str,
) -> None:
    """A method takes a query's row, and gives its position. Ratios are to the first method."""
    for method in methods.values():  # loads the kernels
        method(max(truths))
    runs = {name: [] for name in methods}
    for row, truth in truths.items():
        for name, method in methods.items():
            seconds, found = timed(partial(method, row), clock)
            runs[name].append((seconds, np.inf if found is None else np.linalg.norm(found - truth)))
    print("| Method | Mean ms | Its time over ours | Within 0.25 m | Median error |")
    print("|---" * 5 + "|")
    ours_s = np.mean(next(iter(runs.values())), axis=0)[0]
    for name, run in runs.items():
        seconds, errors_m = np.transpose(run)
        print(
            f"| {name} | {1000 * seconds.mean():.1f} | {seconds.mean() / ours_s:.1f} "
            f"| {100 * np.mean(errors_m < 0.25):.1f} | {np.median(errors_m):.3f} m |"
        )
