"""Fit the confidence of plain retrieval, and check it on each recording left out in turn.

    python benchmarks/calibration.py DATA [--cache FOLDER] [--learned FOLDER]

Besides each set as it is, the fit sees it with a third of the map cut out, with every third map
frame only, and with a simulated GPS fix. Maps with many small holes show how often a blunt
match is right. Run learn_map.py first. The last line is the model for `resemblance.py`.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from real_sets import RealSet, load_sets

from pit30m_retrieval import Database
from pit30m_retrieval.database.database import SearchHits
from pit30m_retrieval.evaluation.metrics import percent
from pit30m_retrieval.localization.evidence.probability import Logistic, calibration_error
from pit30m_retrieval.localization.resemblance import (
    JUDGED_CANDIDATES,
    RIGHT_PLACE,
    SUREST_BLUNT,
    confidence,
    is_blunt,
)
from pit30m_retrieval.localization.retrieval import SearchSettings, resemblance

CHI_SQUARED_95 = 5.99
ACCEPTED = SearchSettings().min_confidence


@dataclass(frozen=True)
class Trial:
    real: RealSet
    variant: str
    features: dict[str, np.ndarray]
    right: np.ndarray
    in_ellipse: np.ndarray

    @property
    def recording(self) -> str:
        return self.real.name.split("/")[0]


def trials(real: RealSet) -> Iterator[Trial]:
    rows, rng = np.arange(len(real.map_frames)), np.random.default_rng(0)
    maps = {"whole": rows, "cut": rows[rows * 6 // len(rows) % 3 != 1], "thinned": rows[::3]}
    maps["holes"] = rows[~holes(real, rng)]
    for name, kept in maps.items():
        with TemporaryDirectory() as folder:
            xy = real.map_frames.xy[kept]
            database = Database.from_arrays(Path(folder, "map"), real.map_descriptors[kept], xy)
            yield search(real, name, database, None, np.inf)
            for radii in (1, 4) if name == "whole" else ():
                radius_m = radii * real.radius_m
                fixes = rng.normal(real.queries.xy, radius_m / 5)
                yield search(real, f"gps {radii}", database, fixes, radius_m)


def holes(real: RealSet, rng: np.random.Generator) -> np.ndarray:
    """A quarter of the map in small discs, which leaves many queries just past its edge."""
    xy, gone = real.map_frames.xy, np.zeros(len(real.map_frames), bool)
    while gone.mean() < 0.25:
        gone |= np.linalg.norm(xy - rng.choice(xy), axis=1) < 2 * real.radius_m
    return gone


def search(
    real: RealSet, variant: str, database: Database, fixes: np.ndarray | None, radius_m: float
) -> Trial:
    hits = database.search(real.descriptors, JUDGED_CANDIDATES, fixes, radius_m)
    some = hits.indices[:, 0] >= 0
    hits = SearchHits(hits.indices[some], hits.distances[some], hits.stored_at[some])
    radii_m = np.full(some.sum(), radius_m)
    frames = database.frames_at(hits.indices)
    found = resemblance(database, real.descriptors[some], hits, radii_m, SearchSettings(), frames)
    errors = found.positions[:, 0] - real.queries.xy[some]
    limit_m = max(real.radius_m, found.place_m) if variant == "thinned" else real.radius_m
    squared = np.einsum("qi,qij,qj->q", errors, np.linalg.inv(found.covariance_xy()), errors)
    right = np.linalg.norm(errors, axis=1) <= limit_m
    return Trial(real, variant, found.features(), right, squared <= CHI_SQUARED_95)


def fit_logistic(given: list[Trial]) -> Logistic:
    """Every trial counts alike, but a recording only by the root of its number of trials."""
    counts = Counter(one.recording for one in given)
    weights = [np.full(len(t.right), counts[t.recording] ** -0.5 / len(t.right)) for t in given]
    features = {n: np.concatenate([one.features[n] for one in given]) for n in RIGHT_PLACE.weights}
    right = np.concatenate([one.right for one in given])
    return Logistic.fit(features, right, np.concatenate(weights))


def fit(given: list[Trial]) -> tuple[Logistic, float]:
    """The model, and the share right of the blunt matches that it would accept."""
    model = fit_logistic([one for one in given if one.variant != "holes"])
    sure = (model.probability(one.features) >= ACCEPTED for one in given)
    right = [one.right[s & is_blunt(one.features)] for one, s in zip(given, sure, strict=True)]
    return model, float(np.concatenate(right).mean())


def describe(trial: Trial, model: Logistic, surest_blunt: float) -> str:
    stated = confidence(trial.features, model, surest_blunt)
    accepted = stated >= ACCEPTED
    figures = percent(trial.right[accepted]), percent(accepted[trial.right])
    error = 100 * calibration_error(stated, trial.right)
    return " | ".join(f"{np.nan if one is None else one:.1f}" for one in (*figures, error))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, default=Path("outputs/descriptors"))
    parser.add_argument("--learned", type=Path, default=Path("outputs/learn_map"))
    parser.add_argument(
        "--variant", default="whole", help="or cut, holes, thinned, 'gps 1', 'gps 4'"
    )
    options = parser.parse_args()
    sets = load_sets(options.data, options.cache, options.learned)
    everything = [one for real in sets for one in trials(real)]
    columns = "accepted are right | right are accepted | calibration error"
    print(f"| Set | Encoder | Right | In 95% ellipse | Left out: {columns} | Shipped: {columns} |")
    for trial in (one for one in everything if one.variant == options.variant):
        model = fit([one for one in everything if one.recording != trial.recording])
        shares = f"{percent(trial.right):.1f} | {percent(trial.in_ellipse[trial.right]):.1f}"
        checks = f"{describe(trial, *model)} | {describe(trial, RIGHT_PLACE, SUREST_BLUNT)}"
        print(f"| {trial.real.name} | {trial.real.encoder} | {shares} | {checks} |")
    model, surest_blunt = fit(everything)
    weights = {name: round(value, 2) for name, value in model.weights.items()}
    print(round(model.bias, 2), weights, round(surest_blunt, 2))


if __name__ == "__main__":
    main()
