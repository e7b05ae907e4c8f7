"""PointNetVLAD's protocol, for `eval` and for the test after `train`."""

from collections.abc import Callable
from pathlib import Path

from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.datasets.common.oxford import RUN_PAIRS_COLUMN
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.evaluation.run_pairs import (
    evaluate_run_pairs,
    format_run_pairs,
    run_pair_frames,
)
from pit30m_retrieval.evaluation.scoring import METRICS_FORMAT_VERSION
from pit30m_retrieval.files import write_json
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.encoder import Encoder


def has_run_pairs(table: FrameTable, split: str | None) -> bool:
    """Whether this is the test split of the benchmark that the protocol was made for."""
    return table.has(RUN_PAIRS_COLUMN) and split in (None, "test")


def compare_runs(
    make_encoder: Callable[[FrameTable], Encoder],
    table: FrameTable,
    split: str | None,
    loader: LoaderSettings,
    folder: Path,
) -> None:
    frames, is_query = run_pair_frames(table, split)
    encoder = make_encoder(frames)
    scores = evaluate_run_pairs(encoder, frames, is_query, loader)
    if ranks.rank() == 0:
        run = {"model": encoder.name, "data": table.source}
        metrics = {"format_version": METRICS_FORMAT_VERSION, "run": run, "run_pairs": scores}
        write_json(folder / "metrics.json", metrics)
        print(f"{format_run_pairs(scores)}\n\nResults are in {folder}")
