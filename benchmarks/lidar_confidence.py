"""Fit the LiDAR refinement's confidence, and check it on each set with that set left out.

    python benchmarks/lidar_confidence.py DATA_FOLDER [--answers FILE.npz]

The folder holds the tables named in SETS. Candidates come from `spectral`. Some queries are asked
again with the map frames in their reach left out, and so stand for queries off the map. NCLT's
are also cut down to simulate narrow and sparse sensors; `spectral` cannot find those, so their
nearest map frame is put among their candidates. `--answers` keeps the answers for the next run.

An answer is at the right place within 2 m and 10 degrees: KITTI 00's own poses are over 1 m off
in places. The last lines are the three models of `scans/places/confidence.py`.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses
from pit30m_retrieval.localization.evidence.probability import Logistic, calibration_error
from pit30m_retrieval.localization.refinement.methods.lidar import LidarRefiner, RefinerSettings
from pit30m_retrieval.localization.refinement.refiner import Reading
from pit30m_retrieval.localization.refinement.scans.places.confidence import (
    BEV,
    MODEL,
    ON_PLAN,
    probability,
)
from pit30m_retrieval.localization.refinement.scans.scan import Scan
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.mapping.export import export_map
from pit30m_retrieval.models.encoder import UnusableReadingError, build_encoder

SETS = {
    "KITTI 00": ("kitti_bev/00.csv", "val"),
    "KITTI 05": ("kitti_bev/05.csv", "test"),
    "KITTI 06": ("kitti_bev/06.csv", "test"),
    "NCLT": ("nclt_scans/frames.csv", "test"),
    "Livox courtyard": ("livox_courtyard/frames.csv", "test"),
    "Livox room": ("livox_room/frames.csv", "test"),
    "Laser offices": ("laser_2d/offices.csv", "test"),
    "Laser corridors": ("laser_2d/corridors.csv", "test"),
}
QUERIES, CUT_QUERIES = 170, 56
OFF_MAP_EVERY = 4
PLANTED_RANK = 3
RIGHT_M, RIGHT_DEG = 2.0, 10.0
RIDGES = 1.0, 0.01, 1.0  # on BEV images, the left-out log loss is 9.5 at 1, and 2.3 at 0.01
CANDIDATES, SETTINGS = SearchSettings().candidates, RefinerSettings()


def narrowed(points, degrees):
    """NCLT's scans face -y."""
    return points[np.abs(np.degrees(np.arctan2(points[:, 0], -points[:, 1]))) < degrees / 2]


def few_beams(points):
    elevation = np.degrees(np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1])))
    return points[(np.abs(elevation) < 15) & (np.round(elevation / 1.333) % 3 == 0)]


CUTS = {f"{degrees} degrees": partial(narrowed, degrees=degrees) for degrees in (180, 120, 70)}
CUTS["few beams"] = few_beams


class WithoutPlans(LidarRefiner):
    """As on a map whose poses are too rough for a floor plan."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._plan = lambda *_: None


def answer(refiner, points, rows, T_true):
    """The features, whether the place is right, and whether the 95% ellipse holds the truth."""
    poses, ones = refiner.database.frames_at(rows).sensor_poses("lidar"), np.ones(len(rows))
    verdict, features = refiner.explain(
        Reading(points), Hypotheses(rows, poses, ones, ones, ones < 0)
    )
    if not features:
        return None
    T, spread = verdict.hypotheses.T_world_sensor[0], verdict.hypotheses.covariance[0, :2, :2]
    error = np.nan_to_num(T[:3, 3] - T_true[:3, 3])
    degrees = np.degrees(Rotation.from_matrix(T[:3, :3].T @ T_true[:3, :3]).magnitude())
    return features | {
        "right": np.linalg.norm(error) < RIGHT_M and degrees < RIGHT_DEG,
        "in_ellipse": error[:2] @ np.linalg.solve(spread, error[:2]) < chi2.ppf(0.95, 2),
    }


def answers_of(refiner, encoder, queries, cut=None):
    database, poses = refiner.database, queries.sensor_poses("lidar")
    count = min(len(queries), CUT_QUERIES if cut else QUERIES)
    for number, row in enumerate(np.linspace(0, len(queries) - 1, count).astype(int)):
        points = load_reading(queries.row(row), "lidar")
        points = cut(points) if cut else points
        try:
            descriptor = encoder.embed(encoder.preprocess(points)[None])
        except UnusableReadingError:
            continue
        order = database.search(descriptor, len(database)).indices[0]
        apart_m = np.linalg.norm(database.xy[order] - queries.xy[row], axis=1)
        asked = [order]
        if cut and (rank := apart_m.argmin()) > PLANTED_RANK:
            asked = [np.insert(np.delete(order, rank), PLANTED_RANK, order[rank])]
        if number % OFF_MAP_EVERY == 0:
            asked.append(order[apart_m > Scan.of(points).reach_m])
        for rows in filter(len, asked):
            if found := answer(refiner, points, rows[:CANDIDATES], poses[row]):
                yield found


def collect(folder):
    encoder, answers = build_encoder({"encoder": "spectral"}), []
    for name, (table, split) in SETS.items():
        mapped, queries = benchmark_frames(read_table(folder / table), split)
        with tempfile.TemporaryDirectory() as scratch:
            database = export_map(encoder, mapped, Path(scratch, "map"), LoaderSettings(workers=0))
            refiner = LidarRefiner(database, SETTINGS)
            runs = {name: (refiner, None)}
            if name == "NCLT":
                runs |= {f"{name}, {label}": (refiner, cut) for label, cut in CUTS.items()}
            if name.startswith("Laser"):
                runs[f"{name}, without plans"] = WithoutPlans(database, SETTINGS), None
            for row, (one, cut) in runs.items():
                labels = {"set": name, "row": row}
                answers += [found | labels for found in answers_of(one, encoder, queries, cut)]
    keys = set().union(*answers)
    return {key: np.array([one.get(key, np.nan) for one in answers]) for key in keys}


def fit(answers, rows):
    """`MODEL`, `BEV` and `ON_PLAN`, each from those of the rows that have its features."""
    models = []
    for like, ridge in zip((MODEL, BEV, ON_PLAN), RIDGES, strict=True):
        own = rows & np.isfinite([answers[name] for name in like.weights]).all(axis=0)
        features = {name: answers[name][own] for name in like.weights}
        models.append(Logistic.fit(features, answers["right"][own], ridge=ridge))
    return models


def percent(mask):
    return f"{100 * mask.mean():.1f}" if len(mask) else "-"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--answers", type=Path)
    arguments = parser.parse_args()
    kept = arguments.answers
    answers = dict(np.load(kept)) if kept and kept.exists() else collect(arguments.folder)
    if kept:
        np.savez(kept, **answers)

    print("| Set | Answers | Right | Accepted that are right | Right that are accepted ", end="")
    print("| Calibration error | Truth in the ellipse |\n" + "|---" * 7 + "|")
    for name in dict.fromkeys(answers["row"]):
        own = answers["row"] == name
        *on_frames, on_plan = fit(answers, answers["set"] != answers["set"][own][0])
        stated = probability(answers, *on_frames)
        stated = np.where(np.isfinite(answers["beams"]), on_plan.probability(answers), stated)[own]
        right = answers["right"][own]
        accepted = stated >= SETTINGS.min_confidence
        print(
            f"| {name} | {own.sum()} | {right.sum()} | {percent(right[accepted])} "
            f"| {percent(accepted[right])} | {100 * calibration_error(stated, right):.1f} "
            f"| {percent(answers['in_ellipse'][own][right])} |"
        )
    print(*fit(answers, True), sep="\n")


if __name__ == "__main__":
    main()
