"""How the cost of adapting grows with the map, on synthetic descriptors along a road.

    python benchmarks/adapt_scale.py

Embedding the views is left out, as it is 16 plain exports by construction. The baseline is the
smallest map. The last column compares an index over the adapted descriptors with exact search.
"""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d
from stopwatch import make_parser, timed

from pit30m_retrieval import Database
from pit30m_retrieval.mapping.adaptation.places import EmbeddedViews, fit_adaptation

SIZE, VIEWS, QUERIES = 256, 16, 1000


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def road(count, path):
    """A look that drifts along the road, under lighting that moves eight directions."""
    rng = np.random.default_rng(0)
    looks = unit(gaussian_filter1d(rng.standard_normal((count, SIZE), np.float32), 3, axis=0))
    light = unit(rng.standard_normal((8, SIZE), np.float32))

    def see(rows):
        return unit(looks[rows] + 0.6 * rng.standard_normal((*rows.shape, 8), np.float32) @ light)

    views = np.memmap(path, np.float16, "w+", shape=(count, VIEWS, SIZE))
    for rows in np.array_split(np.arange(count), count // 1000):
        views[rows] = see(rows[:, None].repeat(VIEWS, axis=1))
    xy = np.column_stack([np.arange(count), np.zeros(count)])
    truth = rng.integers(count, size=QUERIES)
    return (
        EmbeddedViews(views, xy[:, None].repeat(VIEWS, axis=1), np.zeros(count)),
        see(truth),
        truth,
    )


def adapt(views, stored):
    at = 0
    for batch in fit_adaptation(views).descriptors(views):
        stored[at : at + len(batch)], at = batch, at + len(batch)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--frames", type=int, nargs="+", default=[10_000, 100_000])
    options, first_s = parser.parse_args(), None
    print("| Frames | Seconds | Ratio | Peak MB | Plain, % right | Adapted | Index agrees, % |")
    for count in options.frames:
        with tempfile.TemporaryDirectory() as folder:
            views, queries, truth = road(count, Path(folder, "views"))
            stored = np.empty((count, SIZE), np.float32)
            tracemalloc.start()
            seconds, _ = timed(partial(adapt, views, stored), options.clock)
            peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            index = f"IVF{int(count**0.5)},Flat"
            database = Database.from_arrays(
                Path(folder, "map"), stored, views.xy[:, 0], index=index
            )
            exact, indexed = (
                database.search(queries, exact=e).indices[:, 0] for e in (True, False)
            )
            plain = (queries @ views.descriptors[:, 0].astype(np.float32).T).argmax(axis=1)
        first_s = first_s or seconds
        right = " | ".join(
            f"{100 * np.mean(np.abs(rows - truth) <= 2):.1f}" for rows in (plain, exact)
        )
        print(
            f"| {count:,} | {seconds:.1f} | {seconds / first_s:.1f} | {peak_mb:.0f} | {right} "
            f"| {100 * np.mean(exact == indexed):.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
