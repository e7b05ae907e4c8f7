"""GPS-restricted search against a KD-tree with FAISS on the gathered rows, on a synthetic map.

With `--larger ROWS`, also the time of one query in a larger map of the same density.
"""

import os
from functools import partial
from pathlib import Path

import faiss
import numpy as np
from scipy.spatial import KDTree
from stopwatch import make_parser, timed
from synthetic_map import SyntheticMap

RADIUS_M = 20.0
THREADS = int(os.environ.get("OMP_NUM_THREADS", os.cpu_count() or 1))


def tree_then_faiss(tree, descriptors, queries, fixes, k):
    found = np.full((len(queries), k), -1)
    for number, inside in enumerate(tree.query_ball_point(fixes, RADIUS_M, workers=THREADS)):
        if len(rows := np.array(inside)):
            places = faiss.knn(queries[number : number + 1], descriptors[rows], k)[1][0]
            found[number] = np.where(places < 0, -1, rows[places])
    return found


def one_query_s(database, queries, fixes, clock):
    """The median over places that have not been searched just before."""
    database.search(queries[-1], near=fixes[-1])
    searches = (
        partial(database.search, q, near=fix) for q, fix in zip(queries, fixes, strict=True)
    )
    return np.median([timed(search, clock)[0] for search in searches])


def compare_batches(city, database, options):
    queries, fixes = city.queries(options.queries)
    descriptors, tree = np.concatenate(list(city.batches())), KDTree(city.xy)
    if database.dtype == "float16":
        descriptors = descriptors.astype(np.float16).astype(np.float32)
    candidates = tree.query_ball_point(fixes, RADIUS_M, return_length=True).mean()
    print(f"{database!r}: {len(queries):,} queries, {candidates:,.0f} candidates each")
    some = slice(options.baseline_queries)  # its time for a query does not depend on their number
    for k in options.k:
        baseline = partial(tree_then_faiss, tree, descriptors, queries[some], fixes[some], k)
        baseline_s, expected = timed(baseline, options.clock, 3)
        baseline_s /= len(expected)
        for batch in sorted({len(expected), len(queries)}):
            search = partial(database.search, queries[:batch], k, fixes[:batch], RADIUS_M)
            ours_s, hits = timed(search, options.clock, 3)
            ours_s /= batch
            same = (np.sort(hits.indices[some]) == np.sort(expected)).all(axis=1).mean()
            print(
                f"  k={k:<2} batch of {batch:<6,} baseline {baseline_s * 1e6:5.0f} us, ours "
                f"{ours_s * 1e6:4.0f} us a query: {baseline_s / ours_s:4.1f}x, "
                f"same rows {same:.1%}",
                flush=True,
            )


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--larger", type=int)
    parser.add_argument("--queries", type=int, default=10_000)
    parser.add_argument("--baseline-queries", type=int, default=500)
    parser.add_argument("--k", type=int, nargs="*", default=[1, 25], help="none skips the batches")
    parser.add_argument("--dtype", nargs="+", default=["float32", "float16"])
    parser.add_argument("--scratch", type=Path, help="where the databases lie meanwhile")
    options = parser.parse_args()
    city = SyntheticMap(options.rows)
    for dtype in options.dtype:
        with city.stored(options.scratch, dtype, index="exact") as database:
            if options.k:
                compare_batches(city, database, options)
            single_s = one_query_s(database, *city.queries(300), options.clock)
            print(f"  one query in {options.rows:,} {dtype}: {single_s * 1e6:.0f} us", flush=True)
    if options.larger:
        larger = SyntheticMap(options.larger)
        with larger.stored(options.scratch, dtype, index="exact") as database:
            larger_s = one_query_s(database, *larger.queries(300), options.clock)
        print(
            f"  one query in {options.larger:,} {dtype}: {larger_s * 1e6:.0f} us, "
            f"{larger_s / single_s:.2f}x as long"
        )


if __name__ == "__main__":
    main()
