"""Plain retrieval with and without tracking, on real recordings.

    python benchmarks/tracking.py DATA [--cache FOLDER] [--seeds N]

Nordland also runs with its positions rescaled. Shares are of all queries, as the mean over the
tracker's seeds. "Near" is within four times the radius: on Nordland, ten frames.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
from real_sets import RealSet, load_sets

from pit30m_retrieval import Database, Localizer
from pit30m_retrieval.database.segment_writer import SegmentWriter
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.drives import combine
from pit30m_retrieval.localization.estimates import Estimates
from pit30m_retrieval.localization.evidence.probability import calibration_error
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.localization.tracking.filter import TrackSettings

NORDLAND_SPACING_M = 200
STANDING = slice(323, 347)  # of its queries


def spacings(real: RealSet) -> Iterator[RealSet]:
    def scaled(frames: FrameTable, factor: float) -> FrameTable:
        x = pa.array(frames.xy[:, 0] * factor)
        return replace(frames, columns=frames.columns.drop_columns("x").append_column("x", x))

    if (real.name, real.encoder) != ("nordland", "netvlad-small"):
        yield real
        return
    for spacing_m in (2.4, 60, NORDLAND_SPACING_M):
        factor = spacing_m / NORDLAND_SPACING_M
        yield replace(
            real,
            name=f"nordland at {spacing_m} m",
            radius_m=real.radius_m * factor,
            map_frames=scaled(real.map_frames, factor),
            queries=scaled(real.queries, factor),
        )


def retrieve(real: RealSet, folder: Path) -> tuple[Localizer, Estimates]:
    with SegmentWriter(folder, real.map_frames, encoder=None, dtype="float32") as writer:
        writer.add_array(real.map_descriptors)
        localizer = Localizer(writer.finish_as(Database), None, SearchSettings())
    embedded = [(np.arange(len(real.queries)), real.descriptors)]
    return localizer, localizer.localize_frames(real.queries, LoaderSettings(), embedded, True)


def figures(real: RealSet, estimates: Estimates) -> list[float]:
    radii = np.linalg.norm(estimates.xy - real.queries.xy, axis=1) / real.radius_m
    right, accepted = radii <= 1, estimates.accepted
    precisions = [(accepted & (radii <= most)).sum() / max(accepted.sum(), 1) for most in (1, 4)]
    shares = [(radii <= 0.2).mean(), right.mean(), accepted.mean(), *precisions]
    return [100 * one for one in (*shares, calibration_error(estimates.confidence, right))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, default=Path("outputs/descriptors"))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    columns = "within a fifth of the radius | right | accepted | of those, right | near"
    print(f"| Set | Encoder | Alone -> tracked: {columns} | calibration error |")
    for real in (
        one for given in load_sets(options.data, options.cache) for one in spacings(given)
    ):
        with TemporaryDirectory() as folder:
            localizer, alone = retrieve(real, Path(folder, "map"))
            runs = [
                combine([localizer], [alone], real.queries, TrackSettings(seed=seed)).estimates
                for seed in range(options.seeds)
            ]
        tracked = np.mean([figures(real, run) for run in runs], axis=0)
        cells = (f"{a:.1f} -> {b:.1f}" for a, b in zip(figures(real, alone), tracked, strict=True))
        print(f"| {real.name} | {real.encoder} | {' | '.join(cells)} |", flush=True)
        if real.name.startswith("nordland"):
            errors_m = np.array([np.abs(run.xy - real.queries.xy)[STANDING, 0] for run in runs])
            wrong = np.array([run.accepted[STANDING] for run in runs]) & (errors_m > real.radius_m)
            print(f"  accepted at a wrong place while the train stands: {wrong.sum()}")


if __name__ == "__main__":
    main()
