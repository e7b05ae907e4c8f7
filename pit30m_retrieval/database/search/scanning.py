"""Searching a segment, globally or around GPS fixes. Every distance is exact."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from pit30m_retrieval import faiss_runtime
from pit30m_retrieval.database.search import disc_scan, kernels
from pit30m_retrieval.database.search.list_scan import scan_lists
from pit30m_retrieval.database.storage.float16 import as_float32, for_kernel
from pit30m_retrieval.database.storage.segment import DESCRIPTORS_NAME, Segment, spatial_order
from pit30m_retrieval.database.storage.stored_index import Lists

_CHUNK_BYTES = 32 * 2**20
_SPARE_CANDIDATES = 16
_MOST_DIRECT_VALUES = 2**22  # one query scans so many before a call of FAISS would pay off
_CANDIDATES_PER_CALL, _CANDIDATES_PER_HIT = 2**21, 4
_FEWEST_PER_TASK, _MOST_PER_TASK = 32, 4096
_TASKS_PER_THREAD = 2
_ALL = slice(None)


class Search:
    """The k best rows of each query, over the segments that have been scanned so far."""

    def __init__(self, queries: np.ndarray, k: int) -> None:
        self._queries = queries
        self._k = k
        self._best_squared = np.empty((len(queries), k))
        self._best_keys = np.empty((len(queries), k), np.int64)
        self._best_squared.fill(np.inf)  # np.full takes three times as long for one query
        self._best_keys.fill(-1)

    def finish(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(Q, k) rows, distances and places in the stored order, nearest first."""
        places = np.empty(self._best_keys.shape, np.int64)
        kernels.rank(self._best_squared, self._best_keys, places)
        return self._best_keys, self._best_squared, places

    def scan_near(self, segment: Segment, near: np.ndarray, radius_m: float) -> None:
        with_fix = np.isfinite(near).all(axis=1).nonzero()[0]
        segment.check_strips(near[with_fix, 1], radius_m)
        given = (self._queries, near, radius_m, segment.xy, _stored(segment))
        best = (self._best_squared, self._best_keys)

        def scan(query_ids: np.ndarray) -> None:
            strips = (segment.strip_y, segment.strip_starts)
            runs = disc_scan.find_row_ranges(query_ids, near, radius_m, *strips, segment.xy)
            if segment.codes is None:
                disc_scan.scan_runs(runs[runs[:, 1].argsort()], *given, *best)
            else:
                disc_scan.scan_coded_runs(runs, *given, segment.codes, *best)

        if len(with_fix) > 1:
            # Neighbouring queries go to one task, where they share the rows that they read.
            with_fix = with_fix[spatial_order(near[with_fix])]
        _run_threaded(scan, with_fix)

    def scan_indexed(self, segment: Segment) -> None:
        """Rank what the segment's index proposes. Without one, the search is exact."""
        index, least = segment.index, _CANDIDATES_PER_HIT * self._k
        if index is None or least >= segment.count or index.loaded is None:
            self.scan_all(segment)
        elif isinstance(index.loaded, Lists):
            self.scan_lists(segment, index.loaded)
        else:
            self._scan_proposed(segment, index.loaded, max(index.record.candidates, least))

    def scan_lists(self, segment: Segment, lists: Lists) -> None:
        count = len(lists.values)
        probes = int(lists.probes) + _CANDIDATES_PER_HIT * self._k * count // segment.count
        _run_threaded(
            scan_lists,
            np.arange(len(self._queries)),
            *(self._queries, lists[:3], (lists.starts, lists.members), min(probes, count)),
            *(float(lists.slack), float(lists.share), _stored(segment), segment.codes),
            *(self._best_squared, self._best_keys),
        )

    def _scan_proposed(
        self, segment: Segment, index: faiss_runtime.PlacedIndex, candidates: int
    ) -> None:
        """A query that gets too few candidates is searched exactly."""
        batch_size = max(1, _CANDIDATES_PER_CALL // candidates)
        short = np.zeros(len(self._queries), dtype=bool)
        for first in range(0, len(self._queries), batch_size):
            batch = slice(first, first + batch_size)
            places = index.search(self._queries[batch], candidates)
            short[batch] = places[:, self._k - 1] < 0
            places[short[batch]] = -1
            self.scan_candidates(segment, places, batch)
        if short.any():
            rest = Search(self._queries[short], self._k)
            rest._best_squared, rest._best_keys = self._best_squared[short], self._best_keys[short]
            rest.scan_all(segment)
            self._best_squared[short], self._best_keys[short] = rest._best_squared, rest._best_keys

    def scan_candidates(self, segment: Segment, places: np.ndarray, batch: slice = _ALL) -> None:
        """Rank (Q, C) stored rows, one list for each query of the batch."""
        _run_threaded(
            kernels.scan_places,
            np.arange(len(places)),
            *(self._queries[batch], places, _stored(segment)),
            *(self._best_squared[batch], self._best_keys[batch]),
        )

    def scan_all(self, segment: Segment) -> None:
        segment.check.whole(DESCRIPTORS_NAME)
        chunk_rows = max(1, _CHUNK_BYTES // (4 * self._queries.shape[1]))
        batch_size = max(1, _CANDIDATES_PER_CALL // (self._k + _SPARE_CANDIDATES))
        for start in range(0, segment.count, chunk_rows):
            for first in range(0, len(self._queries), batch_size):
                chunk, batch = slice(start, start + chunk_rows), slice(first, first + batch_size)
                self._scan_chunk(segment, chunk, batch)

    def _scan_chunk(self, segment: Segment, chunk: slice, batch: slice) -> None:
        """Let FAISS propose candidates, and scan the whole chunk where they may be incomplete.

        FAISS expands |q - x|^2 in float32, so its error grows with the norms, and it breaks ties
        by position. Hence its distances only serve as a bound on the rows that it left out.
        """
        descriptors, queries = segment.descriptors[chunk], self._queries[batch]
        best_squared = self._best_squared[batch]
        _, rows, first_key = _stored(segment)

        def scan(query_mask: np.ndarray, places: np.ndarray) -> None:
            _run_threaded(
                kernels.scan_places,
                np.flatnonzero(query_mask),
                *(queries, places, (for_kernel(descriptors), rows[chunk], first_key + chunk.start)),
                *(best_squared, self._best_keys[batch]),
            )

        everywhere = np.arange(len(descriptors))[None]
        if len(queries) == 1 and descriptors.size <= _MOST_DIRECT_VALUES:
            scan(np.ones(1, bool), everywhere)
            return
        count = min(self._k + _SPARE_CANDIDATES, len(descriptors))
        centred_queries, centred = _centre(queries, descriptors)
        rough_squared, places = faiss_runtime.knn(centred_queries, centred, count)
        # An upper bound on the k-th distance, from earlier chunks or from these candidates.
        norms = np.linalg.norm(centred_queries.astype(np.float64), axis=1)
        roundoff = 2 * (queries.shape[1] + 8) * kernels.FLOAT32_ROUNDOFF
        kth_squared = best_squared[:, 0]
        if count >= self._k:
            kth_squared = np.minimum(kth_squared, np.maximum(rough_squared[:, self._k - 1], 0))
        # A row at that distance has a norm of at most |q| + distance, which bounds FAISS's error.
        scale_squared = (2 * norms + np.sqrt(kth_squared)) ** 2
        error = roundoff * scale_squared + kernels.FLOAT32_TINY
        # Once for the k-th candidate, and once for a row that was left out.
        complete = rough_squared[:, -1] > kth_squared + 2 * error
        complete &= (scale_squared < kernels.FLOAT32_HUGE) & (places >= 0).all(axis=1)
        scan(complete, places)
        scan(~complete, everywhere)


def _stored(segment: Segment) -> kernels.Stored:
    """In a key, both the rows and the places count on from one segment to the next."""
    first_key = (segment.first_row << kernels.PLACE_BITS) + segment.first_row
    return for_kernel(segment.descriptors), segment.rows, first_key


def _centre(queries: np.ndarray, descriptors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both as float32, with a common offset removed if it is large enough to be worth a copy."""
    sample = descriptors[:: max(1, len(descriptors) // 32)].astype(np.float64)
    mean = sample.mean(axis=0)
    if np.square(mean).sum() <= 4 * sample.var(axis=0).sum():
        return queries, as_float32(descriptors)
    offset = mean.astype(np.float32)
    with np.errstate(over="ignore"):
        return queries - offset, as_float32(descriptors) - offset


def _run_threaded(kernel: Callable[..., None], query_ids: np.ndarray, *arguments: Any) -> None:
    """Plain threads that end with the call: numba's own pool would not survive a fork."""
    if 0 < len(query_ids) <= _FEWEST_PER_TASK:
        kernel(query_ids, *arguments)
        return
    limit = _thread_limit()
    size = -(-len(query_ids) // (limit * _TASKS_PER_THREAD if limit > 1 else 1))
    size = min(max(size, _FEWEST_PER_TASK), _MOST_PER_TASK)
    tasks = [query_ids[start : start + size] for start in range(0, len(query_ids), size)]
    if (threads := min(len(tasks), limit)) <= 1:
        for task in tasks:
            kernel(task, *arguments)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda task: kernel(task, *arguments), tasks))


def _thread_limit() -> int:
    """Follow the setting that FAISS and torch follow."""
    setting = os.environ.get("OMP_NUM_THREADS", "")
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
