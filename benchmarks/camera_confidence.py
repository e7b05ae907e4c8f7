"""Fit the camera refinement's confidence, and check it on each recording that the fit left out.

    python benchmarks/camera_confidence.py DATA [CACHE]  # 8 minutes, and 1 once cached

DATA holds kitchen, kitti_camera, london, gardens_point and nordland, each with a frames.csv. The
city is synthetic. One query in three is asked again without its stretch of the map. A pose is right
within 10 degrees and 1 m, or within three of its sigmas up to 5 m. A map frame is right within its
case's radius. It needs the extras `timm` and `learned`.
"""

import argparse
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from camera_trials import CASES, Case, Trial, trials_of
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from pit30m_retrieval.localization.evidence.probability import Logistic, calibration_error
from pit30m_retrieval.localization.refinement.methods.camera import RefinerSettings
from pit30m_retrieval.localization.refinement.views.decision import Finding, decide


@dataclass(frozen=True)
class Answer:
    source: str
    finding: Finding
    right: bool
    retrieval_right: bool
    in_ellipse: bool  # whether the position's error is within the covariance's 95%
    on_map: bool

    @property
    def posed(self) -> bool:
        return bool(self.finding.hypotheses.registered[0])


def answer(case: Case, trial: Trial) -> Answer:
    finding = decide(trial.query, trial.views, trial.pairs, trial.retrieved, trial.place_m)
    found, truth = finding.hypotheses, trial.truth
    axes = 3 if found.registered[0] else 2
    error = (found.T_world_sensor[0] - truth)[:axes, 3]
    covariance = found.covariance[0, :axes, :axes]
    right = np.linalg.norm(error) <= case.right_m
    if found.registered[0]:
        turn = Rotation.from_matrix(found.T_world_sensor[0, :3, :3].T @ truth[:3, :3])
        right = np.linalg.norm(error) <= np.clip(3 * np.sqrt(np.trace(covariance)), 1, 5)
        right &= turn.magnitude() <= np.radians(10)
    retrieval_right = np.linalg.norm(trial.retrieved.xy[0] - truth[:2, 3]) <= case.right_m
    inside = error @ np.linalg.solve(covariance, error) <= chi2.ppf(0.95, axes)
    return Answer(case.source, finding, right, retrieval_right, inside, trial.on_map)


def fit(answers: list[Answer], posed: bool) -> Logistic:
    """A recording weighs as the root of its number of answers, so that none rules the fit."""
    chosen = [one for one in answers if one.posed == posed]
    counts = Counter(one.source for one in chosen)
    names = chosen[0].finding.evidence
    features = {name: [one.finding.evidence[name] for one in chosen] for name in names}
    weights = [counts[one.source] ** -0.5 for one in chosen]
    return Logistic.fit(features, [one.right for one in chosen], weights)


def report(label: str, answers: list[Answer], others: list[Answer]) -> str:
    models = {posed: fit(others, posed) for posed in (False, True)}
    confidence = np.array(
        [
            min(models[one.posed].probability(one.finding.evidence), one.finding.ceiling)
            for one in answers
        ]
    )
    right, retrieved, inside, on_map = np.array(
        [(one.right, one.retrieval_right, one.in_ellipse, one.on_map) for one in answers]
    ).T
    accepted = confidence >= RefinerSettings().min_confidence
    accepted &= [one.finding.is_acceptable for one in answers]
    shares = (retrieved[on_map], right[on_map], right[accepted], accepted[right], inside[right])
    cells = [f"{100 * one.mean():.1f}" if len(one) else "-" for one in shares]
    error = 100 * calibration_error(confidence, right)
    return f"| {label} | {len(answers)} | {accepted.sum()} | {' | '.join(cells)} | {error:.1f} |"


def summarise(answers: dict[str, list[Answer]]) -> None:
    everything = [one for some in answers.values() for one in some]
    by_source = defaultdict(list)
    for one in everything:
        by_source[one.source].append(one)
    print(
        "| Set | Queries | Accepted | Retrieval right | Refined right | Accepted that are right "
        "| Right that are accepted | Within the 95% ellipse | Calibration error |\n"
        + "|---" * 9
        + "|"
    )
    for label, some in (answers | by_source).items():
        print(report(label, some, [one for one in everything if one.source != some[0].source]))
    for name, posed in (("POSE", True), ("RERANKED", False)):
        model = fit(everything, posed)
        weights = {feature: round(weight, 2) for feature, weight in model.weights.items()}
        print(f"{name} = Logistic({model.bias:.2f}, {weights})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("cache", type=Path, nargs="?", default=Path("outputs/camera_confidence"))
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    summarise(
        {
            f"{case.name}, {features}": [
                answer(case, trial)
                for trial in trials_of(case, features, options.data, options.cache.absolute())
            ]
            for case in CASES
            for features in case.features
        }
    )


if __name__ == "__main__":
    main()
