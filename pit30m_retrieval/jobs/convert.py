"""Write an encoder as ONNX, or a map as hloc's files."""

from typing import Literal

from pit30m_retrieval.config.record import write_config
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.interchange import hloc
from pit30m_retrieval.database.interchange.npy_descriptors import read_queries
from pit30m_retrieval.datamodules.encoding import encode_frames
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.distributed.launch import Hardware
from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.files.results import check_results, remove_results
from pit30m_retrieval.frames.splits import query_frames
from pit30m_retrieval.localization.localizer import require_gps, require_same_coordinates
from pit30m_retrieval.localization.map.map_encoder import encoder_of
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.models.checkpoint import load_encoder
from pit30m_retrieval.models.deployment.onnx_export import export_onnx
from pit30m_retrieval.settings import Settings, UserPath


class ConvertJob(Settings):
    to: Literal["onnx", "hloc"]
    checkpoint: UserPath | None
    database: UserPath | None
    descriptors: UserPath | None
    image_root: str | None
    data: DataSource | None
    search: SearchSettings
    output_dir: UserPath
    loader: LoaderSettings
    trainer: Hardware
    trust_code: bool


def run(job: ConvertJob) -> str:
    """A line that says what was written."""
    written = _to_onnx(job) if job.to == "onnx" else _to_hloc(job)
    write_config(job.output_dir, "convert", job)
    return written


def _to_onnx(job: ConvertJob) -> str:
    check_results(job.output_dir, "convert to=onnx")
    if job.checkpoint and not job.database:
        encoder = load_encoder(job.checkpoint, job.trust_code)
    elif job.database and not job.checkpoint:
        encoder = encoder_of(Database.open(job.database), job.trust_code)
    else:
        raise UserError("to=onnx needs exactly one of checkpoint=, database=")
    path = job.output_dir / "encoder.onnx"
    gap = export_onnx(encoder, path)
    return f"Wrote {path}; on made-up readings, its descriptors are within {gap:.1e} of torch's"


def _to_hloc(job: ConvertJob) -> str:
    if job.database is None or job.checkpoint:
        raise UserError(
            "to=hloc needs database=, the folder that `export` wrote, and no checkpoint="
        )
    if job.descriptors and job.data is None:
        raise UserError("descriptors= are those of the queries; add their table as data.path=")
    import_extra("h5py", "hloc")
    check_results(
        job.output_dir, "convert to=hloc", ("queries.txt", "pairs.txt") if job.data else ()
    )
    database = Database.open(job.database)
    queries = _queries(job, job.data, database) if job.data else None
    if queries is None:
        hloc.name_frames(database, None, job.image_root)  # fail while the earlier files are there
    remove_results(job.output_dir, "convert to=hloc")
    root = hloc.write_files(job.output_dir, database, queries, job.image_root)
    return f"Wrote hloc's files to {job.output_dir}; their names are relative to {root}"


def _queries(job: ConvertJob, data: DataSource, database: Database) -> hloc.Queries:
    table = data.read(database.crs)
    frames = query_frames(table, data.split)
    require_gps(frames, job.search)
    if job.search.mode == "gps":
        require_same_coordinates(frames, database)
    hloc.name_frames(database, frames, job.image_root)  # fail before the network runs
    if job.descriptors:
        frames, descriptors = read_queries(job.descriptors, table, database, data.split)
    else:
        encoder = encoder_of(database, job.trust_code).to(job.trainer.device)
        encoded = encode_frames(encoder, frames, job.loader, "Describing the queries")
        frames, descriptors = frames.take(encoded.readable), encoded.descriptors
    near = frames.gps_xy if job.search.mode == "gps" else None
    matches = database.search(descriptors, job.search.candidates, near, job.search.radius_m).indices
    if job.search.when_empty == "global" and (empty := matches[:, 0] < 0).any():
        matches[empty] = database.search(descriptors[empty], job.search.candidates).indices
    return hloc.Queries(frames, descriptors, matches)
