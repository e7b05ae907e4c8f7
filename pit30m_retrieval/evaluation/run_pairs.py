"""PointNetVLAD's protocol: each run's queries against each other run's map (Uy and Lee 2018)."""

from typing import Any

import numpy as np
import pyarrow as pa
from scipy.spatial import KDTree

from pit30m_retrieval.datamodules.encoding import encode_frames
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.datasets.common.oxford import RUN_PAIRS_COLUMN
from pit30m_retrieval.errors import UserError, check_positive
from pit30m_retrieval.frames.splits import benchmark_frames, require_positions
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.encoder import Encoder

_RETRIEVED = 25  # the top 1% is capped at this too, as in the benchmark's code
_BLOCK_DISTANCES = 2**24


def has_run_pairs(table: FrameTable, split: str | None) -> bool:
    """Whether this is the test split of the benchmark that the protocol was made for."""
    return table.has(RUN_PAIRS_COLUMN) and split in (None, "test")


def run_pair_frames(table: FrameTable, split: str | None = None) -> tuple[FrameTable, np.ndarray]:
    """The frames that make up the runs' maps, and a mask of those that are queries as well."""
    if has_run_pairs(table, split):
        frames = table.take(table.filled(RUN_PAIRS_COLUMN))
        is_query = frames.where(RUN_PAIRS_COLUMN, "query")
    else:
        frames, is_query = _map_and_queries(table, split)
    require_positions(frames, "frames")
    if len(np.unique(frames.trip_ids)) < 2 or not is_query.any():
        raise UserError(f"{table.source}: comparing runs needs queries, and two trips or more")
    return frames, is_query


def evaluate_run_pairs(
    encoder: Encoder,
    frames: FrameTable,
    is_query: np.ndarray,
    loader: LoaderSettings,
    radius_m: float = 25,
    dtype: str = "float32",
) -> dict[str, Any]:
    """Describe each frame of `run_pair_frames` once, and score. Every rank gets the result."""
    encoded = encode_frames(encoder, frames, loader, "Describing")
    descriptors = np.full((len(frames), encoded.descriptors.shape[1]), np.nan, dtype=np.float32)
    descriptors[encoded.readable] = encoded.descriptors
    xy, trips = frames.xy, np.array(frames.columns["trip"].fill_null("").to_pylist())
    queries = xy[is_query], trips[is_query], descriptors[is_query]
    as_stored = descriptors.astype(dtype, copy=False).astype(np.float32, copy=False)
    scores = score_run_pairs(xy, trips, as_stored, *queries, radius_m)
    return {**scores, "unreadable_frames": int((~encoded.readable).sum())}


def positive_lists(map_xy: np.ndarray, query_xy: np.ndarray, radius_m: float) -> list[list[int]]:
    """For each query, the map's rows within the radius, its edge included."""
    return list(KDTree(map_xy).query_ball_point(query_xy, radius_m, return_sorted=True))


def score_run_pairs(
    map_xy: np.ndarray,
    map_trips: np.ndarray,
    map_descriptors: np.ndarray,
    query_xy: np.ndarray,
    query_trips: np.ndarray,
    query_descriptors: np.ndarray,
    radius_m: float = 25,
) -> dict[str, Any]:
    """Recalls in percent, as the unweighted mean over ordered pairs of different trips.

    A query counts in a pair only if that map has a frame within the radius. A descriptor of NaN
    marks an unreadable frame: as a query it is a miss, and in a map it is never found.
    """
    check_positive(radius_m=radius_m)
    pairs, curves = [], []
    for map_trip in dict.fromkeys(map_trips.tolist()):
        in_map, others = map_trips == map_trip, query_trips != map_trip
        positives = positive_lists(map_xy[in_map], query_xy[others], radius_m)
        retrieved = _nearest(map_descriptors[in_map], query_descriptors[others])
        hits = np.zeros((len(positives), _RETRIEVED), dtype=bool)
        for row, (found, wanted) in enumerate(zip(retrieved.tolist(), positives, strict=True)):
            hits[row, : len(found)] = [index in wanted for index in found]
        found_by_rank = np.logical_or.accumulate(hits, axis=1)
        counted = np.array([len(wanted) > 0 for wanted in positives], dtype=bool)
        one_percent = min(max(round(int(in_map.sum()) / 100), 1), _RETRIEVED)
        for query_trip in dict.fromkeys(query_trips[others][counted].tolist()):
            rows = counted & (query_trips[others] == query_trip)
            curves.append(100 * found_by_rank[rows].mean(axis=0))
            pairs.append(
                {
                    "map": map_trip,
                    "query": query_trip,
                    "queries": int(rows.sum()),
                    "recall_at_1": float(curves[-1][0]),
                    "recall_at_1_percent": float(curves[-1][one_percent - 1]),
                }
            )
    if not pairs:
        raise UserError(f"no query lies within {radius_m:g} m of a frame of another trip")
    return {
        "radius_m": radius_m,
        "runs": len(set(map_trips.tolist())),
        "map_frames": len(map_xy),
        "queries": len(query_xy),
        "comparisons": sum(pair["queries"] for pair in pairs),
        "average_recall_at_1": float(np.mean([pair["recall_at_1"] for pair in pairs])),
        "average_recall_at_1_percent": float(np.mean([p["recall_at_1_percent"] for p in pairs])),
        "average_recall_curve": np.mean(curves, axis=0).tolist(),  # at 1 to 25
        "pairs": pairs,
    }


def _map_and_queries(table: FrameTable, split: str | None) -> tuple[FrameTable, np.ndarray]:
    """In any other table, a query's trip is a map for the other trips too."""
    if not table.has("role") and not table.has("split"):
        return table, np.ones(len(table), dtype=bool)
    map_frames, queries = benchmark_frames(table, split)
    columns = pa.concat_tables([map_frames.columns, queries.columns])
    return FrameTable(columns, table.source, table.crs), np.arange(len(columns)) >= len(map_frames)


def _nearest(map_descriptors: np.ndarray, query_descriptors: np.ndarray) -> np.ndarray:
    """(Q, up to 25) rows by Euclidean distance; -1 where a descriptor is NaN."""
    stored = map_descriptors.astype(np.float64)
    lengths = np.einsum("ij,ij->i", stored, stored)
    blocks = 1 + len(stored) * len(query_descriptors) // _BLOCK_DISTANCES
    nearest = []
    for queries in np.array_split(query_descriptors, blocks):
        distances = lengths - 2 * queries @ stored.T
        order = np.argsort(distances, axis=1, kind="stable")[:, :_RETRIEVED]
        nearest.append(np.where(np.isnan(np.take_along_axis(distances, order, axis=1)), -1, order))
    return np.concatenate(nearest)
