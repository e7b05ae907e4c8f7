"""Localize a benchmark's queries against its map, and score the answers."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.evaluation.scoring import Evaluation, score
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.drives import localize_drives
from pit30m_retrieval.localization.localizer import Localizer, require_gps
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.mapping.export import export_map
from pit30m_retrieval.models.encoder import Encoder


def evaluate(
    encoder: Encoder,
    map_frames: FrameTable,
    queries: FrameTable,
    scratch: Path,
    loader: LoaderSettings,
    search: SearchSettings,
    settings: MetricSettings,
) -> Evaluation | None:
    """Export the map under `scratch`, retrieve and score. The first rank gets the result."""
    results = evaluate_each(encoder, map_frames, queries, scratch, loader, [search], settings)
    return results[0] if results else None


def evaluate_each(
    encoder: Encoder,
    map_frames: FrameTable,
    queries: FrameTable,
    scratch: Path,
    loader: LoaderSettings,
    searches: Sequence[SearchSettings],
    settings: MetricSettings,
) -> list[Evaluation]:
    """One evaluation a search, from one export. Ranks other than the first get none."""
    for search in searches:
        check_benchmark(queries, search, settings)
    queries.require_sensor(encoder.sensor)
    results = []
    with temporary_map(encoder, map_frames, scratch, loader) as database:
        for search in searches:
            answers = localize_drives([Localizer(database, encoder, search)], queries, loader)
            if ranks.rank() == 0:
                results.append(evaluation := score(answers, queries, settings))
                count_unreadable(evaluation, map_frames)
    return results


@contextmanager
def temporary_map(
    encoder: Encoder, frames: FrameTable, scratch: Path, loader: LoaderSettings
) -> Iterator[Database]:
    """A database under `scratch`, open on every rank."""
    with ExitStack() as cleanup:
        folder = ""
        if ranks.rank() == 0:
            scratch.mkdir(parents=True, exist_ok=True)
            folder = cleanup.enter_context(
                tempfile.TemporaryDirectory(".partial", ".map-", scratch)
            )
        path = Path(ranks.from_first_rank(folder))
        export_map(encoder, frames, path, loader)
        ranks.gather(None)  # the first rank has finished it
        yield Database.open(path)
        ranks.gather(None)  # no rank reads it any more


def count_unreadable(evaluation: Evaluation, map_frames: FrameTable) -> None:
    counts = evaluation.metrics["counts"]
    counts["unreadable_map_frames"] = len(map_frames) - counts["map_frames"]


def check_benchmark(queries: FrameTable, search: SearchSettings, settings: MetricSettings) -> None:
    """Refuse now what would otherwise fail after the whole map is described."""
    require_gps(queries, search)
    if not np.isfinite(queries.xy).all(axis=1).any():
        raise UserError(
            f"the queries of {queries.source} have no positions to be scored against; "
            "add x and y, or use `export` and `localize`"
        )
    if (deepest := max(settings.recall_at, default=1)) > search.candidates:
        raise UserError(f"recall@{deepest} needs search.candidates={deepest} or more")
