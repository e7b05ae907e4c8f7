"""Global search against FAISS's `IVF,PQ128x4fs,RFlat`, on synthetic maps.

FAISS gets the fastest probes and re-ranking at which these very queries find 99% of exact search's
k best. Our index has tuned itself on the map alone. Both have seen the queries once, so that their
files are in memory and checked.
"""

import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import faiss
import numpy as np
from stopwatch import make_parser, timed
from synthetic_map import DIM, SyntheticMap

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.mapping.adaptation.whitening import ViewWhitening

KINDS = {
    "plain": "as it is",
    "cameras": "six cameras, whose views of a place are unrelated",
    "adapted": "whitened as `adapt=true` does, with queries under strong changes of light",
    "shuffled": "the rows in no order",
    "unplaced": "the rows in no order, and with each other's positions",
}
PROBES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128)
CANDIDATES = (8, 12, 16, 20, 25, 32, 48, 64, 96, 128, 192, 256, 384)
ROUNDS = 5


def make_map(rows, query_count, kind):
    city, rng = SyntheticMap(rows), np.random.default_rng(1)
    descriptors, xy = np.concatenate(list(city.batches())), city.xy
    queries = city.queries(query_count)[0]
    if kind == "cameras":
        for values in (descriptors, queries):
            cameras = rng.integers(6, size=len(values))
            for camera in range(1, 6):
                values[cameras == camera] = np.roll(values[cameras == camera], 40 * camera, axis=1)
    elif kind == "adapted":
        light = rng.standard_normal((8, DIM), np.float32) / 32
        views, queries = (
            values + rng.standard_normal((len(values), 8), np.float32) @ light
            for values in (descriptors[:: rows // 20_000], queries)
        )
        whitening = ViewWhitening.fit(views[:, None], np.arange(len(views)), rng)
        descriptors = whitening.stored(descriptors)
    elif kind != "plain":
        order = rng.permutation(rows)
        descriptors, xy = descriptors[order], xy[order] if kind == "shuffled" else xy
    return descriptors, xy, queries


def build_peer(descriptors, lists, path):
    """The index without its re-ranking, which holds only a copy of the descriptors."""
    if path and path.exists():
        return faiss.read_index(str(path))
    index = faiss.index_factory(DIM, f"IVF{lists},PQ128x4fs")
    index.train(descriptors[np.random.default_rng(0).permutation(len(descriptors))[: 64 * lists]])
    index.add(descriptors)
    if path:
        faiss.write_index(index, str(path))
    return index


def share_found(found, expected):
    return (found[:, :, None] == expected[:, None, : found.shape[1]]).any(axis=2).mean()


def tune_peer(peer, lists, queries, k, expected, clock):
    passing, fewest = [], np.inf
    for probes, candidates in product(PROBES, CANDIDATES):
        if k <= candidates < fewest and (not passing or probes <= 2 * passing[0][1]):
            lists.nprobe, peer.k_factor = probes, candidates / k
            seconds, (_, found) = timed(partial(peer.search, queries, k), clock)
            if share_found(found, expected) >= 0.99:
                passing.append((seconds, probes, fewest := candidates))
    _, lists.nprobe, candidates = min(passing, default=(0, PROBES[-1], CANDIDATES[-1]))
    peer.k_factor = candidates / k
    return f"{lists.nprobe} of {lists.nlist} lists and {candidates} candidates"


def search_all(searcher, batches, k):
    for batch in batches:
        searcher.search(batch, k)


def compare(rows, kind, options):
    descriptors, xy, queries = make_map(rows, options.queries, kind)
    expected = faiss.knn(queries, descriptors, max(options.k))[1]
    count = options.peer_lists or 2 ** round(np.log2(rows) / 2)
    path = options.cache and options.cache / f"{kind}-{rows}-{count}.faiss"
    lists = build_peer(descriptors, count, path)
    peer = faiss.IndexRefineFlat(lists, faiss.swig_ptr(descriptors))
    for dtype in options.dtype:
        with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
            build = partial(Database.from_arrays, folder, descriptors, xy, dtype=dtype)
            build_s, database = timed(build, options.clock)
            print(f"{rows:,} {dtype}, {KINDS[kind]}; built in {build_s:.0f} s", *database.indexes)
            for k in options.k:
                setting = tune_peer(peer, lists, queries, k, expected, options.clock)
                found = peer.search(queries, k)[1], database.search(queries, k).indices
                same = " and ".join(f"{share_found(one, expected):.1%}" for one in found)
                print(f"  k={k}: FAISS with {setting}; it and we find {same}")
                for name, batches in (("one query", queries[:, None]), ("a batch", [queries])):
                    runs = [partial(search_all, one, batches, k) for one in (peer, database)]
                    times_s = [
                        [timed(run, options.clock)[0] for run in runs] for _ in range(ROUNDS)
                    ]
                    peer_us, ours_us = np.median(times_s, axis=0) / len(queries) * 1e6
                    ratio = peer_us / ours_us
                    print(f"    {name}: {peer_us:.1f} us, ours {ours_us:.1f} us: {ratio:.2f}x")


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[200_000, 400_000, 10**6])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=["plain"])
    parser.add_argument("--dtype", nargs="+", default=["float32"])
    parser.add_argument("--k", type=int, nargs="+", default=[1, 25])
    parser.add_argument("--queries", type=int, default=2000)
    parser.add_argument("--peer-lists", type=int, help="by default about the root of the rows")
    parser.add_argument("--cache", type=Path, help="a folder that keeps FAISS's indexes")
    parser.add_argument("--scratch", type=Path, help="where the database lies meanwhile")
    options = parser.parse_args()
    for rows, kind in product(options.rows, options.kinds):
        compare(rows, kind, options)


if __name__ == "__main__":
    main()
