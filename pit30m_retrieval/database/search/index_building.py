"""Choosing a segment's index, building it, and tuning it against exact search."""

import logging
import math
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pit30m_retrieval.database.search.scanning import Search
from pit30m_retrieval.database.storage.float16 import as_float32
from pit30m_retrieval.database.storage.segment import Segment
from pit30m_retrieval.database.storage.stored_index import INDEX_NAME, IndexRecord
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.faiss_runtime import faiss, reason
from pit30m_retrieval.progress import progress

log = logging.getLogger(__name__)

AUTO, EXACT = "auto", "exact"
_SMALLEST_INDEXED_MAP, _SMALLEST_INDEXED_SEGMENT = 200_000, 20_000
_MOST_LISTS = 1024  # 4,096 take four times as long to assign, and only halve a search
_TRAINING_ROWS_PER_LIST, _FEWEST_TRAINING_ROWS = 40, 2**15
_TRAINING_VALUES, _CHUNK_VALUES = 2**27, 2**24
# The sample shrinks for a large segment, as each of its queries reads every row.
_FEWEST_QUERIES, _MOST_QUERIES, _COMPARED_VALUES = 200, 1000, 2**39
# A query's neighbours in its own drive would be far easier to find than a new drive's are.
_LEFT_OUT_EACH_SIDE = 5
_WANTED_AGREEMENT, _LEAST_AGREEMENT = 0.997, 0.99
_EFFORTS = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_CANDIDATES_PER_EFFORT = 8


def check_index(index: str, dim: int, count: int) -> None:
    """Refuse now what would otherwise fail after the whole map is described."""
    if index not in (AUTO, EXACT) and _list_count(_untrained(index, dim)) > count:
        raise UserError(f"index={index} has more lists than the {count} frames; use fewer")


def choose_factory(count: int, dim: int, map_count: int) -> str | None:
    """The index for a segment of `count` rows in a map of `map_count`, or None for none."""
    if map_count < _SMALLEST_INDEXED_MAP or count < _SMALLEST_INDEXED_SEGMENT or dim < 16:
        return None
    return factory_for(count, dim)


def factory_for(count: int, dim: int) -> str:
    lists = min(2 ** round(math.log2(count) / 2), _MOST_LISTS)
    reduced = min(dim // 4 * 4, 128 if dim <= 512 else 256)
    return f"PCAR{reduced},IVF{lists},PQ{reduced // 2}x4fs"


def add_index(segment: Segment, folder: Path, index: str, map_count: int) -> dict[str, Any]:
    """Write what speeds up the segment's searches, and return the keys for its manifest entry."""
    record = build_index(segment, folder, index, map_count)
    return {"index": asdict(record)} if record else {}


def build_index(segment: Segment, folder: Path, index: str, map_count: int) -> IndexRecord | None:
    """Write the index that `index` asks for into the segment's folder, if it asks for one."""
    dim = segment.descriptors.shape[1]
    factory = choose_factory(segment.count, dim, map_count) if index == AUTO else index
    if factory is None or factory == EXACT:
        return None
    built = _untrained(factory, dim)
    try:
        _fill(built, segment.descriptors)
        record = _tune(built, factory, segment)
    except RuntimeError as error:
        problem = f"FAISS cannot build {factory} on these {segment.count} rows: {reason(error)}"
        if index != AUTO:
            raise UserError(f"{problem}; choose another index, or auto") from error
        log.warning("%s; global search stays exact", problem)
        return None
    if record.agreement < _LEAST_AGREEMENT:
        if index == AUTO:
            log.warning("no index suits these descriptors, so global search is exact (%s)", record)
            return None
        log.warning("this index often misses the best match: %s", record)
    # A Python file turns a full disk into an OSError, which FAISS's own writer would not.
    with (folder / INDEX_NAME).open("wb") as file:
        _write(built, file)
    return record


def _untrained(factory: str, dim: int) -> Any:
    try:
        return faiss().index_factory(dim, factory)
    except RuntimeError as error:
        raise UserError(
            f"index={factory} is no FAISS index for {dim} dimensions ({reason(error)}); "
            f"give {AUTO}, {EXACT}, or a factory string such as IVF1024,SQ8"
        ) from error


def _inverted_file(index: Any) -> Any:
    return faiss().try_extract_index_ivf(index)


def _list_count(index: Any) -> int:
    """0 for an index that is no inverted file."""
    return int(getattr(_inverted_file(index), "nlist", 0))


def _fill(index: Any, descriptors: np.ndarray) -> None:
    count, dim = descriptors.shape
    if not index.is_trained:
        lists = 1
        if (inverted := _inverted_file(index)) is not None:
            lists, inverted.cp.niter, inverted.cp.min_points_per_centroid = inverted.nlist, 8, 1
        wanted = max(lists * _TRAINING_ROWS_PER_LIST, _FEWEST_TRAINING_ROWS)
        size = min(count, max(lists, min(wanted, _TRAINING_VALUES // dim)))
        index.train(as_float32(descriptors[_sample(count, size, seed=0)]))
    chunk_rows = max(1, _CHUNK_VALUES // dim)
    with progress(None, "Indexing", count) as bar:
        for start in range(0, count, chunk_rows):
            index.add(chunk := as_float32(descriptors[start : start + chunk_rows]))
            bar.update(len(chunk))


def _tune(index: Any, factory: str, segment: Segment) -> IndexRecord:
    """The least effort at which sampled rows find what exact search finds for them."""
    affordable = _COMPARED_VALUES // segment.descriptors.size
    size = min(segment.count, _MOST_QUERIES, max(_FEWEST_QUERIES, affordable))
    places = _sample(segment.count, size, seed=1)
    queries, own_rows = as_float32(segment.descriptors[places]), segment.rows[places]
    k = min(2 * _LEFT_OUT_EACH_SIDE + 2, segment.count)

    def best_distances(search: Search) -> np.ndarray:
        rows, distances, _ = search.ranked()
        apart = np.abs(rows - segment.first_row - own_rows[:, None]) > _LEFT_OUT_EACH_SIDE
        best: np.ndarray = np.where(apart, distances, np.inf).min(axis=1)
        return best

    (exact := Search(queries, k)).scan_all(segment)
    wanted = best_distances(exact)
    for parameters, candidates in _settings(index):
        faiss().ParameterSpace().set_index_parameters(index, parameters)
        search = Search(queries, k)
        search.scan_candidates(segment, index.search(queries, candidates)[1])
        agreement = float(np.mean(best_distances(search) <= wanted))
        if agreement >= _WANTED_AGREEMENT:
            break
    return IndexRecord(factory, parameters, candidates, agreement, size)


def _settings(index: Any) -> Iterator[tuple[str, int]]:
    """FAISS's search parameters and the candidates to re-rank, from cheap to thorough."""
    lists = _list_count(index)
    if not lists:
        is_graph = _takes(index, "efSearch")
        for effort in _EFFORTS:
            candidates = effort * _CANDIDATES_PER_EFFORT
            yield f"efSearch={candidates}" if is_graph else "", candidates
        return
    probes = list(_EFFORTS)
    # In a large city the lists no longer follow places, so the best match may lie in any of them.
    while probes[-1] < lists:
        probes.append(min(probes[-1] * 3 // 2, lists))
    for count in probes:
        yield f"nprobe={count}", min(count, _EFFORTS[-1]) * _CANDIDATES_PER_EFFORT


def _takes(index: Any, parameter: str) -> bool:
    try:
        faiss().ParameterSpace().set_index_parameter(index, parameter, 16)
    except RuntimeError:
        return False
    return True


def _sample(count: int, size: int, seed: int) -> np.ndarray:
    return np.sort(np.random.default_rng(seed).choice(count, size, replace=False))


def _write(index: Any, file: Any) -> None:
    failures: list[OSError] = []

    def write(content: bytes) -> int:
        try:
            if not failures:
                file.write(content)
        except OSError as error:  # which must not travel through C++
            failures.append(error)
        return len(content)

    faiss().write_index(index, faiss().PyCallbackIOWriter(write))
    if failures:
        raise failures[0]
