"""Global search against FAISS's IndexFlatL2, on a synthetic map or on real descriptors.

With `--tables`, the maps of real frame tables are joined and described with the encoder that
`--encoder` names (`model=NAME` or `checkpoint=FILE`), as are their queries. A small map gets the
kind of index that a large one would.
"""

import tempfile
from pathlib import Path

import faiss
import numpy as np
from stopwatch import make_parser, timed
from synthetic_map import SyntheticMap

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.search.index_building import factory_for
from pit30m_retrieval.frames.splits import benchmark_frames


def embed_tables(paths, overrides):
    """The descriptors of all maps, and of all queries."""
    from pit30m_retrieval.config.composing import compose
    from pit30m_retrieval.datamodules.encoding import encode_frames
    from pit30m_retrieval.jobs.export import ExportJob  # imports torch

    jobs = [ExportJob.parse(compose("export", [*overrides, f"data.path={path}"])) for path in paths]
    pairs = [benchmark_frames(job.data.read()) for job in jobs]
    encoder, loader = jobs[0].make_encoder(pairs[0][0]), jobs[0].loader
    return [
        np.concatenate([encode_frames(encoder, part, loader, "").descriptors for part in parts])
        for parts in zip(*pairs, strict=True)
    ]


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--queries", type=int, default=1000)
    parser.add_argument("--tables", type=Path, nargs="+")
    parser.add_argument("--encoder", nargs="+", default=["model=spectral"])
    parser.add_argument("--index", help="a FAISS factory string")
    parser.add_argument("--scratch", type=Path, help="where the database lies meanwhile")
    options = parser.parse_args()
    if options.tables:
        descriptors, queries = embed_tables(options.tables, options.encoder)
        xy = np.zeros((len(descriptors), 2))
    else:
        city = SyntheticMap(options.rows)
        descriptors, xy = np.concatenate(list(city.batches())), city.xy
        queries = city.queries(options.queries)[0]
    index = options.index or factory_for(*descriptors.shape)
    flat = faiss.IndexFlatL2(descriptors.shape[1])
    flat.add(descriptors)
    flat_s, (_, expected) = timed(lambda: flat.search(queries, 1), options.clock)
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        build_s, database = timed(
            lambda: Database.from_arrays(folder, descriptors, xy, index=index), options.clock
        )
        print(f"{database!r}, built in {build_s:.0f} s\n{database.indexes[0]}")
        print(f"IndexFlatL2, k=1: {flat_s / len(queries) * 1e6:.0f} us for each of {len(queries)}")
        for k in (1, 25):
            ours_s, hits = timed(lambda k=k: database.search(queries, k), options.clock, 3)
            print(
                f"ours, k={k}: {ours_s / len(queries) * 1e6:.0f} us, {flat_s / ours_s:.1f}x, "
                f"the same top-1 for {np.mean(hits.indices[:, 0] == expected[:, 0]):.1%}"
            )


if __name__ == "__main__":
    main()
