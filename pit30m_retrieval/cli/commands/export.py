from typing import Any, Literal

from pit30m_retrieval.cli.jobs import EncoderJob, run_on_ranks
from pit30m_retrieval.frames.splits import map_frames
from pit30m_retrieval.localization.export import export_map


class ExportJob(EncoderJob):
    dtype: Literal["float32", "float16"]
    overwrite: bool


def run(config: dict[str, Any]) -> None:
    job = ExportJob.parse(config)
    job.require_one_of("checkpoint", "model")
    run_on_ranks(_export, job, job.trainer)


def _export(job: ExportJob) -> None:
    frames = map_frames(job.data.read(), job.data.split)
    encoder = job.make_encoder(frames)
    database = export_map(encoder, frames, job.output_dir, job.loader, job.dtype, job.overwrite)
    if database is not None:
        print(f"Stored {len(database)} frames of {database.dim} values in {job.output_dir}")
        if skipped := len(frames) - len(database):
            print(f"{skipped} map frames could not be read, and were left out")
