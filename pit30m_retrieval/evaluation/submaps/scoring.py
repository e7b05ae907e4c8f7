"""The metrics of `merge-submaps`. What needs ground truth is None without it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pit30m_retrieval.evaluation.submaps.adjacency import CombinedRule, time_distances
from pit30m_retrieval.evaluation.submaps.curves import (
    coverage_and_precision,
    precision_coverage_curve,
    reachability,
)
from pit30m_retrieval.evaluation.submaps.truth import Truth
from pit30m_retrieval.localization.merging.joining import Joining
from pit30m_retrieval.localization.merging.links import Merge
from pit30m_retrieval.localization.merging.run import BrokenRun

FORMAT_VERSION = 1


def score_submaps(
    run: BrokenRun,
    descriptor_distances: np.ndarray,
    combined: CombinedRule,
    joining: Joining | None,
    truth: Truth | None,
) -> dict[str, Any]:
    rules = {"descriptor": descriptor_distances}
    if (timestamp_ns := run.timestamp_ns) is not None:
        rules["time"] = time_distances(timestamp_ns, run.rows)
        rules["combined"] = combined.distances(rules["time"], descriptor_distances)
    possible = reachability(truth.adjacent) if truth else None
    curves = {
        name: precision_coverage_curve(distances, run.sizes, possible)
        for name, distances in rules.items()
    }
    return {
        "format_version": FORMAT_VERSION,
        "submaps": dict(zip(run.names, run.sizes.tolist(), strict=True)),
        "true_coverage": (
            None if possible is None else coverage_and_precision(possible, run.sizes, None)[0]
        ),
        "rules": {
            name: {
                "area": curve.area if truth else None,
                "thresholds": curve.thresholds.tolist(),
                "coverage": curve.coverage.tolist(),
                "precision": curve.precision.tolist() if truth else None,
            }
            for name, curve in curves.items()
        },
        "merging": _score_joining(run, joining, truth, possible) if joining else None,
    }


def _score_joining(
    run: BrokenRun, joining: Joining, truth: Truth | None, possible: np.ndarray | None
) -> dict[str, Any]:
    joined = joining.anchor_of[:, None] == joining.anchor_of
    coverage, precision = coverage_and_precision(joined, run.sizes, possible)
    merges = [_merge_record(merge, run, truth) for merge in joining.merges]
    poses, groups = joining.poses(run), []
    for group in joining.groups(run):
        rows = np.concatenate([run.rows[submap] for submap in group])
        groups.append(
            {
                "anchor": run.names[joining.anchor_of[group[0]]],
                "submaps": [run.names[submap] for submap in group],
                "frames": len(rows),
                "ate_rmse_m": truth.align(poses, rows)[1] if truth else None,
            }
        )
    missed = None
    if truth:
        missed = np.take(run.names, np.argwhere(np.triu(truth.adjacent & ~joined))).tolist()
    return {
        "coverage": coverage,
        "precision": precision,
        "false_merges": sum(merge["false"] is True for merge in merges) if truth else None,
        "missed_overlaps": missed,
        "groups": groups,
        "merges": merges,
        "contradicted": [_merge_record(merge, run, truth) for merge in joining.contradicted],
    }


def _merge_record(merge: Merge, run: BrokenRun, truth: Truth | None) -> dict[str, Any]:
    return {
        "submaps": [run.names[merge.source], run.names[merge.target]],
        "links": len(merge.links),
        "tried": merge.tried,
        "false": truth.is_false(merge, run) if truth else None,
    }


def format_submaps(metrics: Mapping[str, Any]) -> str:
    sizes, has_truth = metrics["submaps"], metrics["true_coverage"] is not None
    lines = [f"{len(sizes)} submaps of {sum(sizes.values())} frames in all"]
    if has_truth and len(sizes) > 1:
        areas = ", ".join(f"{name} {rule['area']:.3f}" for name, rule in metrics["rules"].items())
        lines += [
            f"Area under the precision-coverage curve: {areas}",
            f"True overlaps give a coverage of {metrics['true_coverage']:.3f}",
        ]
    if (merging := metrics["merging"]) is None:
        return "\n".join([*lines, "Nothing was merged, as refine=none verifies no link"])
    largest, *others = merging["groups"]
    lines.append(
        f"{len(merging['merges'])} merges; the joined trajectory holds "
        f"{len(largest['submaps'])} submaps and {largest['frames']} frames"
    )
    if others:
        apart = "; ".join(" + ".join(group["submaps"]) for group in others)
        lines.append(f"Not joined to it, and kept in unjoined.csv: {apart}")
    if merging["contradicted"]:
        lines.append(f"{len(merging['contradicted'])} more contradict these, and were not used")
    if has_truth:
        lines.append(
            f"Against the reference: {merging['false_merges']} false merges, "
            f"{len(merging['missed_overlaps'])} overlapping pairs left apart, "
            f"absolute error {largest['ate_rmse_m']:.3f} m RMSE"
        )
    return "\n".join(lines)
