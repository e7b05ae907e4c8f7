"""A trajectory's metrics as text."""

from collections.abc import Mapping
from typing import Any

from pit30m_retrieval.evaluation.printout import align_columns
from pit30m_retrieval.evaluation.trajectory.drift import PRECISIONS

_SHOWN = ("rmse", "mean", "median", "max")


def format_trajectory(metrics: Mapping[str, Any]) -> str:
    counts, align = metrics["counts"], metrics["run"]["align"]
    lines = [
        f"{counts['pairs']} pairs by {metrics['paired_by']}, from {counts['reference_poses']} "
        f"reference and {counts['estimated_poses']} estimated poses; they span "
        f"{metrics['paired_length_m']:.1f} of the reference's {metrics['reference_length_m']:.1f} m"
    ]
    if counts["unanswered"]:
        lines.append(f"{counts['unanswered']} rows of the estimate have no position, and no error")
    lines.append(f"Alignment: {align}, scale {metrics['alignment']['scale']:.6g}")
    table = [["", *_SHOWN]]
    for kind, name in (("ate", "absolute"), ("rpe", "relative")):
        for unit in ("m", "deg"):
            values = [metrics[f"{kind}_{statistic}_{unit}"] for statistic in _SHOWN]
            cells = ["-" if value is None else f"{value:.6f}" for value in values]
            table.append([f"{name} error ({unit})", *cells])
    lines += ["", align_columns(table)]
    if drift := metrics["drift"]:
        shares = " / ".join(f"{drift[f'{name}_precision_percent']:.1f}" for name in PRECISIONS)
        lines += [
            "",
            f"Drift over {drift['segments']} segments: {drift['translation_mean_percent']:.3f}%, "
            f"{drift['rotation_mean_deg_per_m']:.5f} deg/m, scale {drift['scale_median']:.4f}",
            f"At {' / '.join(PRECISIONS)} precision: {shares}% of them",
        ]
    if kitti := metrics["kitti_drift"]:
        percent, deg_per_m = kitti["translation_mean_percent"], kitti["rotation_mean_deg_per_m"]
        lines += [
            "",
            f"KITTI's drift over {kitti['segments']} segments of 100-800 m: "
            f"{percent:.3f}%, {deg_per_m:.5f} deg/m",
        ]
    if ends := metrics["start_end"]:
        lines += [
            "",
            f"From start to end: alignment error {ends['alignment_error_m']:.3f} m; drift "
            f"{ends['translation_drift_m']:.3f} m, {ends['rotation_drift_deg']:.3f} deg, "
            f"scale {ends['scale_drift']:.4f}",
        ]
    return "\n".join(lines)
