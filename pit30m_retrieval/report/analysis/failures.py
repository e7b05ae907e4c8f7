"""Why each query failed, and which queries are worth a look."""

from dataclasses import dataclass

import numpy as np

from pit30m_retrieval.report import palette
from pit30m_retrieval.report.analysis.benchmark import Benchmark
from pit30m_retrieval.report.analysis.bootstrap import stretch_ids
from pit30m_retrieval.report.run import Run

_GALLERY_SIZE = 8


@dataclass(frozen=True)
class OutcomeGroup:
    label: str
    meaning: str
    rows: np.ndarray  # a mask of the queries

    @property
    def count(self) -> int:
        return int(self.rows.sum())


@dataclass(frozen=True)
class ErrorClass:
    label: str
    colour: str
    rows: np.ndarray


def outcomes(benchmark: Benchmark, run: Run) -> list[OutcomeGroup]:
    """Each scored query has one outcome: the first of these that fits it."""
    failure_m, radius_m, search = (
        benchmark.failure_m,
        run.match_radius_m,
        run.metrics["run"]["search"],
    )
    strayed = np.zeros_like(run.scored)
    if search["mode"] == "gps":
        searched_all = np.asarray(run.predictions["outcome"]) == "global_fallback"
        strayed = (run.numbers("gps_error_m") > search["radius_m"]) & ~searched_all
    near, shortlisted = run.error_m <= radius_m, (run.candidates_m <= radius_m).any(axis=1)
    tests = [
        ("Localized", f"the error is at most {failure_m:g} m", run.error_m <= failure_m),
        ("Off the map", f"no map frame lies within {radius_m:g} m", ~benchmark.covered),
        ("Bad GPS fix", "the true position lies outside the search radius", strayed),
        ("No answer", "the frame was unreadable, or nothing was found", np.isinf(run.error_m)),
        (
            "Sparse map",
            f"the right place, but no map frame lies within {failure_m:g} m",
            near & (benchmark.ceiling_m > failure_m),
        ),
        ("Near miss", f"within {radius_m:g} m, though the map has a closer frame", near),
        ("Outranked", "the right place was a candidate, but was not chosen", shortlisted),
        ("Not retrieved", "no candidate was at the right place", run.scored),
    ]
    left, found = run.scored, []
    for label, meaning, fits in tests:
        found.append(OutcomeGroup(label, meaning, left & fits))
        left = left & ~fits
    return found


def error_classes(benchmark: Benchmark, run: Run) -> list[ErrorClass]:
    """The colours of the map, in the order of its legend."""
    failure_m, error_m = benchmark.failure_m, run.error_m
    below_m = [m for m in run.metrics["protocol"]["thresholds_m"] if m < failure_m]
    fine_m, far_m = max(below_m, default=failure_m / 2), 5 * failure_m
    failed = benchmark.covered & (error_m > failure_m)
    return [
        ErrorClass(f"up to {fine_m:g} m", "#1f66b5", error_m <= fine_m),
        ErrorClass(f"to {failure_m:g} m", "#7cc0ea", (error_m > fine_m) & (error_m <= failure_m)),
        ErrorClass(f"to {far_m:g} m", "#f2a33a", failed & (error_m <= far_m)),
        ErrorClass("further", palette.FAILURE, failed & (error_m > far_m) & np.isfinite(error_m)),
        ErrorClass("no answer", palette.INK, failed & np.isinf(error_m)),
        ErrorClass("off the map", "#cdbfa6", ~benchmark.covered & (error_m > failure_m)),
    ]


def worst_failures(benchmark: Benchmark, run: Run) -> np.ndarray:
    """The worst of each stretch of road, so that one bad corner does not fill the gallery."""
    rows = _failures(benchmark, run)
    stretches = stretch_ids(run.queries.xy[rows], benchmark.stretch_m)
    return rows[np.sort(np.unique(stretches, return_index=True)[1])][:_GALLERY_SIZE]


def rows_by_interest(benchmark: Benchmark, run: Run) -> np.ndarray:
    """All scored queries: the gallery, then failures in turn with a sample, then the uncovered."""
    rng = np.random.default_rng(0)
    failures, sample = _failures(benchmark, run), rng.permutation(benchmark.focus.rows)
    in_turn = np.column_stack([failures, sample[: len(failures)]]).ravel()
    everything = rng.permutation(np.flatnonzero(run.scored))
    rows = np.concatenate([worst_failures(benchmark, run), in_turn, sample, everything])
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


def _failures(benchmark: Benchmark, run: Run) -> np.ndarray:
    """The worst first. Those without an answer come last, as they have no match to show."""
    rows = benchmark.focus.rows
    rows = rows[run.error_m[rows] > benchmark.failure_m]
    return rows[np.argsort(-np.nan_to_num(run.error_m[rows], posinf=0), kind="stable")]
