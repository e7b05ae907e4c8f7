"""Building a FAISS index, and tuning it against exact search."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pit30m_retrieval.database.search.trial import WANTED_AGREEMENT, Trial, sample_rows
from pit30m_retrieval.database.storage.float16 import as_float32
from pit30m_retrieval.database.storage.segment import Segment
from pit30m_retrieval.database.storage.stored_index import IndexRecord
from pit30m_retrieval.faiss_runtime import faiss
from pit30m_retrieval.progress import progress

_MOST_LISTS = 1024  # 4,096 take four times as long to assign, and only halve a search
_TRAINING_ROWS_PER_LIST, _FEWEST_TRAINING_ROWS = 40, 2**15
_TRAINING_VALUES, _CHUNK_VALUES = 2**27, 2**24
_FEW_PROBES, _EFFORTS = (2, 3, 4, 6), (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_CANDIDATES_PER_EFFORT = 8
# Probing fewer rows saves no time, and real queries may need more than the map's own frames do.
_FEWEST_PROBED_ROWS = 1000


def factory_for(count: int, dim: int) -> str:
    lists = min(2 ** round(math.log2(count) / 2), _MOST_LISTS)
    reduced = min(dim // 4 * 4, 128 if dim <= 512 else 256)
    return f"PCAR{reduced},IVF{lists},PQ{reduced // 2}x4fs"


def build_faiss(factory: str, segment: Segment, trial: Trial) -> tuple[Any, IndexRecord]:
    """The index, and the least effort at which it passes the trial."""
    index = faiss().index_factory(segment.descriptors.shape[1], factory)
    _fill(index, segment.descriptors)
    for parameters, candidates in _settings(index):
        faiss().ParameterSpace().set_index_parameters(index, parameters)
        search = trial.new_search()
        search.scan_candidates(segment, index.search(trial.queries, candidates)[1])
        if (agreement := trial.agreement(search)) >= WANTED_AGREEMENT:
            break
    return index, IndexRecord(factory, parameters, candidates, agreement, len(trial.queries))


def _inverted_file(index: Any) -> Any:
    return faiss().try_extract_index_ivf(index)


def list_count(index: Any) -> int:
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
        index.train(as_float32(descriptors[sample_rows(count, size, seed=0)]))
    chunk_rows = max(1, _CHUNK_VALUES // dim)
    with progress(None, "Indexing", count) as bar:
        for start in range(0, count, chunk_rows):
            index.add(chunk := as_float32(descriptors[start : start + chunk_rows]))
            bar.update(len(chunk))


def _settings(index: Any) -> Iterator[tuple[str, int]]:
    """FAISS's search parameters and the candidates to re-rank, from cheap to thorough."""
    lists = list_count(index)
    if not lists:
        is_graph = _takes(index, "efSearch")
        for effort in _EFFORTS:
            candidates = effort * _CANDIDATES_PER_EFFORT
            yield f"efSearch={candidates}" if is_graph else "", candidates
        return
    probes = [few for few in _FEW_PROBES if few * index.ntotal / lists >= _FEWEST_PROBED_ROWS]
    probes += _EFFORTS
    # Where the descriptors form no clusters, the best match may lie in any list.
    while probes[-1] < lists:
        probes.append(min(probes[-1] * 3 // 2, lists))
    for count in probes:
        effort = min(max(count, _EFFORTS[0]), _EFFORTS[-1])
        yield f"nprobe={count}", effort * _CANDIDATES_PER_EFFORT


def _takes(index: Any, parameter: str) -> bool:
    try:
        faiss().ParameterSpace().set_index_parameter(index, parameter, 16)
    except RuntimeError:
        return False
    return True


def write_faiss(index: Any, path: Path) -> None:
    """A Python file turns a full disk into an OSError, which FAISS's own writer would not."""
    failures: list[OSError] = []

    def write(content: bytes) -> int:
        try:
            if not failures:
                file.write(content)
        except OSError as error:  # which must not travel through C++
            failures.append(error)
        return len(content)

    with path.open("wb") as file:
        faiss().write_index(index, faiss().PyCallbackIOWriter(write))
    if failures:
        raise failures[0]
