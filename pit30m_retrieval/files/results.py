"""A command replaces only our own earlier results, and leaves none of its own stale."""

import csv
import logging
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import require_writable
from pit30m_retrieval.files import signatures as sig

log = logging.getLogger(__name__)

_FIGURE = r"report/figure-(\d+-)?{}(-\d+)?\.pdf"
_CHARTS = _FIGURE.format(
    "((distance|recall)-[a-z]+|confidence|reliability|gps-(error|radius)|map|correlation)"
)
_BREAKDOWNS = _FIGURE.format("by(-[a-z0-9-]+)?")
_CITY_FRAME = r"(?:train|val|test)_\d\d/\d{6}\.(?:jpg|bin)"
_PREDICTED = sig.beside("predictions.csv", sig.command_of_predictions)
_JOINED = sig.png((1500, 1100))
_DESCRIBED = sig.both(
    sig.beside("global-feats.h5", sig.is_global_features), sig.lists_described_images
)
_CITY = sig.has_columns("image", "lidar", "weather", "image_occlusion_pct", "lidar_occlusion_pct")

# Each result's path in its folder, or a regular expression for its name, and how it is known.
_SIGNATURES: dict[str, sig.Signature] = {
    "metrics.json": sig.command_of_metrics,
    "predictions.csv": sig.command_of_predictions,
    "poses.tum.txt": sig.both(_PREDICTED, sig.is_tum),
    "poses.kitti.txt": sig.both(_PREDICTED, sig.repeats_predictions),
    "poses.visloc.txt": sig.both(_PREDICTED, sig.starts(rb"[^\n]+( -?\d+\.\d{9}){7}\r?\n|\Z")),
    "matches.csv": sig.starts(rb"query,rank,match,match_index,descriptor_distance\n"),
    "matches.html": sig.starts(rb".*img-src data:; .*: ranked matches</title>"),
    "report-data.zip": sig.starts(rb"PK\x03\x04.{26}run\.json"),
    "report.html": sig.starts(rb".*script-src 'sha256-.*: localization report</title>"),
    "report/table.md": sig.starts(rb"\|[^\n]* Mean \(m\) \| Median \(m\) \|.*resampling stretches"),
    "report/table.csv": sig.starts(rb"data,subset,queries,method,"),
    "report/table.tex": sig.starts(rb"% Needs \\usepackage\{booktabs\}\. To hide the 95%"),
    _CHARTS: sig.pdf(),
    _BREAKDOWNS: sig.pdf(504),
    "settings.json": sig.has_keys("model", "loss", "tuples", "mining", "trainer", "validation"),
    "trajectory.png": sig.png((1900, 840)),
    "drift.png": sig.png((2100, 640)),
    "start_end.png": sig.png((1100, 960)),
    "precision_coverage.png": sig.png((1300, 720)),
    "joined.png": _JOINED,
    "joined.csv": sig.both(sig.beside("joined.png", _JOINED), sig.has_columns("yaw_deg")),
    "joined.tum.txt": sig.both(sig.beside("joined.png", _JOINED), sig.is_tum),
    "unjoined.csv": sig.has_columns("yaw_deg", "joined_to"),
    "navigation.png": sig.png((1800, 1400)),
    "navigation.pdf": sig.pdf(648),
    "summary.json": sig.has_keys("source", "frames", "trips", "frames_with"),
    "dataset.png": sig.png((1560, 780), (910, 780)),
    "frames.csv": sig.is_summarised_table,
    "frames.parquet": sig.is_summarised_table,
    "encoder.onnx": sig.is_onnx,
    "global-feats.h5": sig.is_global_features,
    "map.txt": _DESCRIBED,
    "queries.txt": _DESCRIBED,
    "pairs.txt": sig.both(sig.beside("queries.txt", _DESCRIBED), _DESCRIBED),
    "city/frames.csv": _CITY,
    "gallery/frames.csv": _CITY,
}

PAGE = ("report.html", "report/table.md", "report/table.csv", "report/table.tex")
FIGURES = (_CHARTS, _BREAKDOWNS)
_POSES = ("poses.tum.txt", "poses.kitti.txt", "poses.visloc.txt")
MATCHES = ("matches.csv", "matches.html")
_JOINING = ("joined.png", "joined.csv", "joined.tum.txt", "unjoined.csv")

# What each command writes in any case, and what it writes on request.
_RESULTS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "eval": (("metrics.json", "predictions.csv", "report-data.zip"), (*_POSES, *PAGE, *FIGURES)),
    "localize": (("predictions.csv",), (*_POSES, *MATCHES)),
    "report": ((), (*PAGE, *FIGURES)),
    "train": (("settings.json",), ()),
    "trajectory": (("metrics.json", "trajectory.png", "drift.png", "start_end.png"), ()),
    "merge-submaps": (("metrics.json", "precision_coverage.png", *_JOINING), ()),
    "navigate": (("metrics.json", "navigation.png", "navigation.pdf"), ()),
    "inspect": (("summary.json", "dataset.png"), ()),  # its table stays: other commands read it
    "demo": (PAGE, ()),
    "convert to=onnx": (("encoder.onnx",), ()),
    "convert to=hloc": (("global-feats.h5", "map.txt"), ("queries.txt", "pairs.txt")),
}


def check_results(folder: Path, command: str, requested: Iterable[str] = ()) -> None:
    """Refuse, before the work, a folder where the command would replace a user's file."""
    require_writable(folder)
    for name in (*_RESULTS[command][0], *requested):
        require_writable((folder / name).parent)
        for path in _found(folder, name):
            if not _recognise(path, name):
                raise _not_ours(path, command)


def remove_results(folder: Path, command: str) -> None:
    """Call this when the new results are ready, so that a failed run keeps the earlier ones."""
    always, on_request = _RESULTS[command]
    # All are recognised first, as some are known by their neighbours.
    found = [(p, _recognise(p, name)) for name in always + on_request for p in _found(folder, name)]
    for path, known_as in reversed(found):
        if isinstance(known_as, str) and known_as != command:
            log.warning(
                "%s came from `%s` and is replaced, so its other results there no longer match it",
                *(path, known_as),
            )
        if known_as:
            path.unlink(missing_ok=True)


def check_city(folder: Path, command: str, city: str, made_from_it: Iterable[str]) -> None:
    """Checkpoints and maps are ours only beside the synthetic city that they were made from."""
    table = f"{city}/frames.csv"
    if any(_found(folder, table)) and not _recognise(folder / table, table):
        raise _not_ours(folder / table, command)
    if not (folder / city / "train_00").is_dir():
        for name in made_from_it:
            for path in _found(folder, name):
                raise _not_ours(path, command)


def remove_unlisted_frames(table: Path) -> None:
    """Those of an earlier and longer drive through the synthetic city."""
    listed = set(re.findall(_CITY_FRAME, table.read_text(encoding="utf-8")))
    for path in table.parent.glob("*/*"):
        name = path.relative_to(table.parent).as_posix()
        if re.fullmatch(_CITY_FRAME, name) and name not in listed:
            path.unlink()


def _not_ours(path: Path, command: str) -> UserError:
    return UserError(
        f"{path} is not an earlier result, and `{command}` would replace it; "
        "move it away, or choose another output_dir"
    )


def pose_files(formats: Iterable[str]) -> list[str]:
    return [f"poses.{name}.txt" for name in formats]


def _found(folder: Path, name: str) -> Iterator[Path]:
    if name in FIGURES:
        for path in sorted(folder.glob("report/figure-*.pdf")):
            if re.fullmatch(name, f"report/{path.name}"):
                yield path
    elif (folder / name).exists() or (folder / name).is_symlink():
        yield folder / name


def _recognise(path: Path, name: str) -> object:
    """Something true for a result; for one that several commands write, its command's name."""
    try:
        return path.is_file() and _SIGNATURES[name](path)
    except (OSError, ValueError, LookupError, TypeError, RuntimeError, csv.Error):
        return None
