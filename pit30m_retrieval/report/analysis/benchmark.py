"""Runs that answered the same queries against the same map, and so compare query by query."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePosixPath

import numpy as np

from pit30m_retrieval.evaluation.printout import method_name
from pit30m_retrieval.frames.storage.access import without_query
from pit30m_retrieval.report.analysis.bootstrap import Bootstrap, choose_stretch_m, stretch_ids
from pit30m_retrieval.report.palette import series_colour
from pit30m_retrieval.report.run import Run
from pit30m_retrieval.report.settings import ReportSettings
from pit30m_retrieval.report.text import counted, one_line

_PAPER_FAILURE_M = 2.0
_USUAL_MATCH_RADIUS_M = 5.0


@dataclass(frozen=True, eq=False)
class Method:
    name: str
    colour: str
    run: Run


@dataclass(frozen=True, eq=False)
class Subset:
    key: str  # as in metrics.json
    rows: np.ndarray
    title: str
    bootstrap: Bootstrap


@dataclass(frozen=True, eq=False)
class Benchmark:
    name: str
    methods: list[Method]
    settings: ReportSettings

    @property
    def first(self) -> Run:
        return self.methods[0].run

    @cached_property
    def ceiling_m(self) -> np.ndarray:
        return self.first.distances_m("nearest_map_m")

    @cached_property
    def gps_m(self) -> np.ndarray | None:
        distances_m = self.first.distances_m("gps_error_m")
        return distances_m if np.isfinite(distances_m).any() else None

    @cached_property
    def covered(self) -> np.ndarray:
        return self.ceiling_m <= self.first.match_radius_m

    @cached_property
    def failure_m(self) -> float:
        """A wide match radius says that the positions are too coarse for the paper's 2 m."""
        radius_m = self.first.match_radius_m
        usual_m = radius_m if radius_m > _USUAL_MATCH_RADIUS_M else _PAPER_FAILURE_M
        return self.settings.failure_m or self.first.chosen.get("failure_m", usual_m)

    @cached_property
    def stretch_m(self) -> float:
        chosen_m = self.settings.stretch_m or self.first.chosen.get("stretch_m")
        return chosen_m or choose_stretch_m(self.first.queries.xy[self._focus_rows])

    @cached_property
    def subsets(self) -> list[Subset]:
        """First the queries that the analysis is about; then all, if those are more."""
        scored = np.flatnonzero(self.first.scored)
        subsets = [self._subset("all", scored, f"All {counted(len(scored))}")]
        if len(rows := self._focus_rows) < len(scored):
            title = counted(len(rows), "covered query", "covered queries")
            subsets.insert(0, self._subset("covered", rows, title))
        return subsets

    @property
    def focus(self) -> Subset:
        return self.subsets[0]

    @property
    def _focus_rows(self) -> np.ndarray:
        return np.flatnonzero(self.covered if self.covered.any() else self.first.scored)

    def _subset(self, key: str, rows: np.ndarray, title: str) -> Subset:
        stretches = stretch_ids(self.first.queries.xy[rows], self.stretch_m)
        return Subset(key, rows, title, Bootstrap(stretches))


def group_runs(
    runs: Sequence[Run], names: Sequence[str], settings: ReportSettings
) -> list[Benchmark]:
    groups: list[list[Method]] = []
    for index, (run, name) in enumerate(zip(runs, _distinct(names), strict=True)):
        method = Method(name, series_colour(index), run)
        if group := next((group for group in groups if _same_test(group[0].run, run)), None):
            group.append(method)
        else:
            groups.append([method])
    titles = _distinct([_data_name(group[0].run) for group in groups])
    return [Benchmark(*named, settings) for named in zip(titles, groups, strict=True)]


def default_names(runs: Sequence[Run], folders: Sequence[str]) -> list[str]:
    """Each run's method, with its folder where the methods are the same."""
    names = [method_name(run.metrics["run"]) for run in runs]
    return [
        f"{name} ({folder})" if names.count(name) > 1 else name
        for name, folder in zip(names, folders, strict=True)
    ]


def _data_name(run: Run) -> str:
    return "/".join(PurePosixPath(without_query(run.metrics["run"]["data"])).parts[-2:])


def _distinct(names: Sequence[str]) -> list[str]:
    names = [one_line(name) for name in names]
    counts = Counter(names)
    return [f"{name} #{n}" if counts[name] > 1 else name for n, name in enumerate(names, start=1)]


def _same_test(one: Run, other: Run) -> bool:
    if len(one.queries) != len(other.queries) or one.match_radius_m != other.match_radius_m:
        return False
    return all(
        np.allclose(one.numbers(name), other.numbers(name), rtol=0, atol=1e-3, equal_nan=True)
        for name in ("true_x", "true_y", "nearest_map_m", "gps_error_m")
    )
