"""Build a synthetic city's database, then open and search it in a fresh process. Linux only.

Memory is the peak of what the system cannot reclaim: anonymous and shared pages, without the
cache of mapped files. The build's includes the generator. The files are deleted afterwards.
"""

import multiprocessing
import shutil
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
from stopwatch import CLOCKS, make_parser, timed
from synthetic_map import DIM, SyntheticMap

from pit30m_retrieval.database.database import Database

BYTES_PER_VALUE = {"float16": 2, "float32": 5}  # with the codes
OTHER_BYTES_PER_ROW = 100


class PeakMemory(threading.Thread):
    def __init__(self):
        super().__init__(daemon=True)
        self.gb = 0.0
        self.start()

    def run(self):
        while True:
            lines = Path("/proc/self/status").read_text().splitlines()
            held = (line.split()[1] for line in lines if line.startswith(("RssAnon", "RssShmem")))
            self.gb = max(self.gb, sum(map(int, held)) * 1024 / 1e9)
            time.sleep(0.02)


def serve(path, queries, fixes, options):
    memory, time_of = PeakMemory(), partial(timed, clock=options.clock)
    open_s, database = time_of(lambda: Database.open(path))
    print(f"open: {open_s:.3f} s")
    for name, near in (("GPS", fixes), ("global", [None] * len(fixes))):
        first_s = time_of(partial(database.search, queries[0], near=near[0]))[0]
        singles = [partial(database.search, queries[at], near=near[at]) for at in range(1, 201)]
        # The first pass also reads the files' pages and checks them.
        new_s, single_s = (np.median([time_of(search)[0] for search in singles]) for _ in range(2))
        batch = partial(database.search, queries, near=fixes if name == "GPS" else None)
        batch_s, hits = time_of(batch, repeats=2)
        within = np.linalg.norm(database.frames_at(hits.indices).xy - fixes, axis=1) <= 20
        print(
            f"{name}: first query {first_s:.2f} s, one query at a new place {new_s * 1e3:.2f} ms, "
            f"again {single_s * 1e3:.2f} ms, in a batch {batch_s / len(queries) * 1e3:.2f} ms; "
            f"{within.mean():.1%} within 20 m of the fix",
            flush=True,
        )
    if some := options.exact_queries:
        exact_s, exact = time_of(lambda: database.search(queries[:some], exact=True))
        same = np.mean(exact.indices == hits.indices[:some])
        ratio = exact_s / some / (batch_s / len(queries))
        print(f"exact: {exact_s / some * 1e3:.0f} ms a query in a batch, {ratio:.0f}x as long")
        print(f"the same top-1 for {same:.1%} of {some} queries")
    print(f"memory to search: {memory.gb:.2f} GB", flush=True)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--rows", type=int, default=30 * 10**6)
    parser.add_argument("--dtype", choices=BYTES_PER_VALUE, default="float16")
    parser.add_argument("--index", default="auto")
    parser.add_argument("--exact-queries", type=int, default=0, help="to compare with, up to 1000")
    parser.add_argument("--scratch", type=Path, default=Path(tempfile.gettempdir()))
    options = parser.parse_args()
    needed = options.rows * (DIM * BYTES_PER_VALUE[options.dtype] + OTHER_BYTES_PER_ROW)
    if shutil.disk_usage(options.scratch).free < 1.2 * needed:
        sys.exit(f"{options.scratch} needs {1.2 * needed / 1e9:.0f} GB free; set --scratch")
    memory, clock = PeakMemory(), CLOCKS[options.clock]
    start_s = clock()
    city = SyntheticMap(options.rows)
    with city.stored(options.scratch, options.dtype, options.index) as database:
        size_gb = sum(file["bytes"] for file in database.manifest.files.values()) / 1e9
        print(f"{database!r}, {size_gb:.1f} GB", *database.indexes, sep="\n")
        print(f"build: {clock() - start_s:.0f} s, memory {memory.gb:.2f} GB", flush=True)
        arguments = (database.path, *city.queries(1000), options)
        server = multiprocessing.get_context("spawn").Process(target=serve, args=arguments)
        server.start()
        server.join()
    sys.exit(server.exitcode)


if __name__ == "__main__":
    main()
