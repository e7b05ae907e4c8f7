"""Telling our results from a user's files of the same name, by what they hold.

Every release's results must stay known, so a signature may be widened but never narrowed.
"""

import csv
import json
import math
import mmap
import re
import struct
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

from pit30m_retrieval.errors import import_extra

Signature = Callable[[Path], object]  # true for a file of ours

_HEAD_BYTES = 2**16
_COMPARED_POSES = 1000
_KEYS_OF_METRICS = {
    "eval": ({"run", "protocol", "counts"}, {"run", "run_pairs"}),
    "trajectory": ({"run", "ate_rmse_m"},),
    "merge-submaps": ({"submaps", "rules"},),
    "navigate": ({"odometry", "conditions"},),
}
_NUMBER = rb"-?\d+\.\d{9}"


def starts(pattern: bytes) -> Signature:
    return lambda path: re.match(pattern, _head(path), re.DOTALL)


def has_keys(*keys: str) -> Signature:
    return lambda path: _json(path).keys() >= set(keys)


def has_columns(*names: str) -> Signature:
    return lambda path: _columns(path) >= set(names)


def beside(name: str, signature: Signature) -> Signature:
    """For a file that bears no mark itself, but is always written together with one that does."""
    return lambda path: (path.parent / name).is_file() and signature(path.parent / name)


def both(first: Signature, second: Signature) -> Signature:
    return lambda path: first(path) and second(path)


def png(*sizes: tuple[int, int]) -> Signature:
    """Drawn by matplotlib, with one of these widths and heights."""
    headers = b"|".join(re.escape(struct.pack(">II", *size)) for size in sizes)
    return starts(rb"\x89PNG.{8}IHDR(%b).{,64}Software\0Matplotlib" % headers)


def pdf(width_pt: int | None = None) -> Signature:
    """Drawn by matplotlib, with TrueType fonts, which are not its default."""
    page = f"/MediaBox [ 0 0 {width_pt or ''}".encode()
    return lambda path: _holds(path, b"/Producer (Matplotlib", b"/FontFile2", page)


def command_of_metrics(path: Path) -> str | None:
    keys = _json(path).keys()
    for command, choices in _KEYS_OF_METRICS.items():
        if "format_version" in keys and any(keys >= choice for choice in choices):
            return command
    return None


def command_of_predictions(path: Path) -> str | None:
    names = _columns(path)
    if not names >= {"query", "match_index", "descriptor_distance", "accepted", "outcome"}:
        return None
    return "eval" if "error_m" in names else "localize"


is_tum = starts(rb"# timestamp tx ty tz qx qy qz qw\r?\n(%b( %b){7}\r?\n|\Z)" % (_NUMBER, _NUMBER))


def repeats_predictions(path: Path) -> bool:
    """A KITTI file has no header, and SLAM systems write theirs just as we do."""
    with (
        path.open(encoding="utf-8") as poses,
        path.with_name("predictions.csv").open(encoding="utf-8", newline="") as predictions,
    ):
        rows = zip(map(str.split, poses), csv.DictReader(predictions), strict=True)
        return all(
            math.dist(map(float, (pose[3], pose[7])), map(float, (row["x"], row["y"]))) < 1e-8
            for pose, row in islice(rows, _COMPARED_POSES)
        )


def is_summarised_table(path: Path) -> bool:
    """It has the frames that the summary beside it counts, and was not that summary's input."""
    summary = _json(path.with_name("summary.json"))
    if Path(summary["source"]).expanduser().resolve() == path.resolve():
        return False
    if path.suffix == ".parquet":
        import pyarrow.parquet as pq

        return bool(pq.read_metadata(path).num_rows == summary["frames"])
    with path.open(encoding="utf-8", newline="") as file:
        return bool(sum(1 for _ in csv.reader(file)) == 1 + summary["frames"])


def is_onnx(path: Path) -> bool:
    return _holds(path, b"\x0a\x05model\x12", b"\x0a\x0bfingerprint\x12")  # keys of its metadata


def is_global_features(path: Path) -> bool:
    """hloc's own files hold each image's size as well."""
    h5py = import_extra("h5py", "hloc")
    with h5py.File(path, "r") as file:
        first = file.visititems(lambda name, item: name if isinstance(item, h5py.Dataset) else None)
        return first is not None and list(file[first].parent) == ["global_descriptor"]


def lists_described_images(path: Path) -> bool:
    first_line = _head(path).decode(errors="replace").partition("\n")[0]
    with import_extra("h5py", "hloc").File(path.with_name("global-feats.h5"), "r") as file:
        return all(f"{name}/global_descriptor" in file for name in first_line.split())


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _holds(path: Path, *pieces: bytes) -> bool:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return all(content.rfind(piece) >= 0 for piece in pieces)


def _json(path: Path) -> dict[str, Any]:
    content = json.loads(path.read_bytes())
    return content if isinstance(content, dict) else {}


def _columns(path: Path) -> set[str]:
    return set(re.findall(r"\w+", _head(path).decode(errors="replace").partition("\n")[0]))
