"""Find which submaps of a broken SLAM run overlap, and join them."""

import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import NonNegativeFloat

from pit30m_retrieval.config.record import write_config
from pit30m_retrieval.datamodules.encoding import encode_frames
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.distributed.launch import launch
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.scoring import encoder_record
from pit30m_retrieval.evaluation.submaps.adjacency import CombinedRule
from pit30m_retrieval.evaluation.submaps.scoring import score_submaps
from pit30m_retrieval.evaluation.submaps.truth import TruthSettings, find_truth
from pit30m_retrieval.files import write_json
from pit30m_retrieval.files.results import check_results, remove_results
from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.frames.trajectories import read_trajectory
from pit30m_retrieval.jobs.base import EncoderJob
from pit30m_retrieval.localization.merging.joining import join_submaps
from pit30m_retrieval.localization.merging.links import MergeSettings
from pit30m_retrieval.localization.merging.maps import descriptor_distances, store_submaps
from pit30m_retrieval.localization.merging.output import check_not_overwritten, write_joined
from pit30m_retrieval.localization.merging.run import require_orientations, split_into_submaps
from pit30m_retrieval.localization.merging.verification import find_merges
from pit30m_retrieval.localization.refinement.choice import check_refinement, spec_for
from pit30m_retrieval.report.figures.submaps import save_submap_figures
from pit30m_retrieval.settings import require_one_of


class MergeJob(EncoderJob):
    refine: dict[str, Any] | None = None
    reference: str | None
    max_time_gap_s: NonNegativeFloat
    merge: MergeSettings
    combined: CombinedRule
    truth: TruthSettings

    def refinement(self, sensor: Sensor) -> Mapping[str, Any]:
        own = {"method": "lidar" if sensor == "lidar" else "camera"}
        return spec_for(self.refine or own, sensor, fusing=False)


def run(job: MergeJob) -> dict[str, Any] | None:
    require_one_of(job, "checkpoint", "model")
    check_not_overwritten(job.output_dir, job.data.path, job.reference)
    check_results(job.output_dir, "merge-submaps")
    return launch(partial(_merge, job), job.trainer)


def _merge(job: MergeJob) -> dict[str, Any] | None:
    broken = split_into_submaps(job.data.read())
    reference = read_trajectory(job.reference) if job.reference else None
    encoder = job.make_encoder(broken.frames)
    broken.frames.require_sensor(encoder.sensor)
    refine = job.refinement(encoder.sensor)
    check_refinement(refine, broken.frames)
    if merging := refine["method"] != "none":
        require_orientations(broken)
    if monocular := job.merge.monocular:
        if refine["method"] == "lidar":
            raise UserError("a scan has a scale, so merge.monocular=true needs refine=camera")
        broken = broken.with_mean_step(job.merge.step_m)
    truth = None
    if reference is not None:
        truth = find_truth(
            broken, reference, encoder.sensor, job.truth, job.max_time_gap_s, monocular
        )
    job.output_dir.mkdir(parents=True, exist_ok=True)
    encoded = encode_frames(encoder, broken.placed_frames(), job.loader, "Describing the frames")
    if ranks.rank() > 0:
        return None
    joining = None
    with tempfile.TemporaryDirectory(".partial", ".submaps-", job.output_dir) as scratch:
        maps = store_submaps(broken, encoded, Path(scratch))
        distances = descriptor_distances(maps, len(broken))
        if merging:
            merges = find_merges(broken, maps, distances, refine, job.merge, job.loader)
            joining = join_submaps(broken, merges, job.merge)
    metrics = score_submaps(broken, distances, job.combined, joining, truth)
    metrics["unreadable_frames"] = int((~encoded.readable).sum())
    metrics["run"] = {
        "encoder": encoder.name,
        "encoders": [encoder_record(encoder)],
        "refine": dict(refine),
        **job.model_dump(mode="json", include={"reference", "merge", "combined"}),
        "truth": truth.settings.model_dump() if truth else None,
    }
    remove_results(job.output_dir, "merge-submaps")
    write_json(job.output_dir / "metrics.json", metrics)
    save_submap_figures(metrics, broken, joining, truth, job.output_dir)
    write_joined(broken, joining, job.output_dir)  # after the figure, by which it is known again
    write_config(job.output_dir, "merge-submaps", job)
    return metrics
