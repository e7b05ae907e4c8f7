"""Choosing what speeds up a segment's searches, and writing it."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pit30m_retrieval.database.search import faiss_building
from pit30m_retrieval.database.search.codes import write_codes
from pit30m_retrieval.database.search.list_building import build_lists
from pit30m_retrieval.database.search.trial import WANTED_AGREEMENT, Trial
from pit30m_retrieval.database.storage.segment import Segment
from pit30m_retrieval.database.storage.stored_index import (
    FAISS_KEY,
    INDEX_FILES,
    LISTS_KEY,
    IndexRecord,
)
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.faiss_runtime import faiss, reason

log = logging.getLogger(__name__)

AUTO, EXACT = "auto", "exact"
_SMALLEST_INDEXED_MAP, _SMALLEST_INDEXED_SEGMENT, _FEWEST_DIMENSIONS = 200_000, 20_000, 16
_LEAST_AGREEMENT = 0.99
# Where a query reads more rows of the lists than both, FAISS's far shorter codes are faster.
_MOST_LISTED_SHARE, _MOST_LISTED_ROWS = 0.02, 5000
# On the synthetic maps of benchmarks/global_search.py, 0.2 loses up to 0.3% of the best matches for
# a quarter fewer lists, and 0.15 up to 0.9%. On KITTI, neither loses any.
_PLAUSIBLE_SHARES = (0.2, 0.4, np.inf)


def check_index(index: str, dim: int, count: int) -> None:
    """Refuse now what would otherwise fail after the whole map is described."""
    if index in (AUTO, EXACT):
        return
    try:
        untrained = faiss().index_factory(dim, index)
    except RuntimeError as error:
        raise UserError(
            f"index={index} is no FAISS index for {dim} dimensions ({reason(error)}); "
            f"give {AUTO}, {EXACT}, or a factory string such as IVF1024,SQ8"
        ) from error
    if faiss_building.list_count(untrained) > count:
        raise UserError(f"index={index} has more lists than the {count} frames; use fewer")


def _gains_by_index(count: int, dim: int, map_count: int) -> bool:
    is_large = map_count >= _SMALLEST_INDEXED_MAP and count >= _SMALLEST_INDEXED_SEGMENT
    return is_large and dim >= _FEWEST_DIMENSIONS


def code_bytes(count: int, dim: int, dtype: DTypeLike, map_count: int) -> int:
    """What a segment's codes take: a byte a value and three floats a row, or 0 if it gets none."""
    # Beside float16, which is chosen to save space, codes would add half to the map.
    has_codes = _gains_by_index(count, dim, map_count) and np.dtype(dtype) == np.float32
    return count * (dim + 12) if has_codes else 0


def add_index(segment: Segment, folder: Path, index: str, map_count: int) -> dict[str, Any]:
    """Write what speeds up the segment's searches, and return the keys for its manifest entry."""
    count, dim = segment.descriptors.shape
    is_worth_it = _gains_by_index(count, dim, map_count)
    if code_bytes(count, dim, segment.descriptors.dtype, map_count):
        segment.codes = write_codes(folder, segment.descriptors)
    if index == EXACT or (index == AUTO and not is_worth_it):
        return {}
    trial = Trial(segment)
    try:
        if index == AUTO and (record := _add_lists(segment, folder, trial)):
            return {LISTS_KEY: asdict(record)}
        factory = faiss_building.factory_for(count, dim) if index == AUTO else index
        built, record = faiss_building.build_faiss(factory, segment, trial)
    except RuntimeError as error:
        problem = f"FAISS cannot build index={index} on these {count} rows: {reason(error)}"
        if index != AUTO:
            raise UserError(f"{problem}; choose another index, or auto") from error
        log.warning("%s; global search stays exact", problem)
        return {}
    if record.agreement < _LEAST_AGREEMENT:
        if index == AUTO:
            log.warning("no index suits these descriptors, so global search is exact (%s)", record)
            return {}
        log.warning("this index often misses the best match: %s", record)
    faiss_building.write_faiss(built, folder / INDEX_FILES[FAISS_KEY])
    return {FAISS_KEY: asdict(record)}


def _add_lists(segment: Segment, folder: Path, trial: Trial) -> IndexRecord | None:
    """None, and no file, if the descriptors do not gather into lists."""
    lists = build_lists(segment.descriptors, trial)
    # The list that a row lies in is larger than the average list.
    candidates = int(lists.probes * np.square(np.diff(lists.starts)).sum() / segment.count)
    if candidates > max(_MOST_LISTED_SHARE * segment.count, _MOST_LISTED_ROWS):
        return None
    for share in _PLAUSIBLE_SHARES:
        lists = lists._replace(share=np.array(share))
        (search := trial.new_search()).scan_lists(segment, lists)
        if (agreement := trial.agreement(search)) >= WANTED_AGREEMENT:
            break
    with (folder / INDEX_FILES[LISTS_KEY]).open("wb") as file:
        np.savez(file, **lists._asdict())
    name, parameters = f"Lists{len(lists.values)}", f"nprobe={lists.probes}"
    return IndexRecord(name, parameters, candidates, agreement, len(trial.queries))
