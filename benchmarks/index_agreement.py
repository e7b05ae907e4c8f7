"""How often the index finds exact search's best match for real queries, on and off the map.

    python benchmarks/index_agreement.py DATA_FOLDER --adapted outputs/adapt/{nclt,london}-0

The real maps are small, so each is given the lists that only a large map would get. Each is also
stored with its rows shuffled. `--adapted` takes maps that benchmarks/adapt.py has left.
"""

import argparse
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from real_sets import load_sets
from recordings import covered_benchmark

from pit30m_retrieval import Database, load_encoder
from pit30m_retrieval.database.search import index_building
from pit30m_retrieval.datamodules.encoding import encode_frames
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.localization.map.map_encoder import ENCODER_FILE


def maps(options):
    """Each map's name, descriptors and positions, and its queries' descriptors."""
    for one in load_sets(options.data, options.cache):
        yield f"{one.name}, {one.encoder}", one.map_descriptors, one.map_frames.xy, one.descriptors
    for folder in options.adapted:
        database, name = Database.open(folder), folder.name.rpartition("-")[0]
        frames = covered_benchmark(options.data, name, np.inf)[1]
        encoder = load_encoder(database.attachment(ENCODER_FILE))
        queries = encode_frames(encoder, frames, LoaderSettings(workers=0), name).descriptors
        (segment,) = database.segments
        yield f"{name}, adapted", segment.descriptors[segment.rows.argsort()], database.xy, queries


@mock.patch.multiple(index_building, _SMALLEST_INDEXED_MAP=0, _SMALLEST_INDEXED_SEGMENT=0)
def agreement(descriptors, xy, queries):
    with tempfile.TemporaryDirectory() as folder:
        database = Database.from_arrays(folder, descriptors, xy)
        found, exact = (database.search(queries, exact=one).indices for one in (False, True))
        (record,) = database.indexes
        return f"{100 * np.mean(found == exact):.1f} ({record.factory} {record.parameters})"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, default=Path("outputs/real_sets"))
    parser.add_argument("--adapted", type=Path, nargs="+", default=[])
    print("| Map | Frames | Queries | Same top-1, % | With shuffled rows |\n|---|---|---|---|---|")
    for name, descriptors, xy, queries in maps(parser.parse_args()):
        orders = slice(None), np.random.default_rng(0).permutation(len(xy))
        cells = " | ".join(agreement(descriptors[order], xy[order], queries) for order in orders)
        print(f"| {name} | {len(xy):,} | {len(queries):,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
