"""Localize a robot's messages as a ROS 2 node, until it is stopped."""

from pathlib import Path
from typing import Annotated, Any

from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.localization.refinement.choice import build_refiner, spec_for
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.ros.follower import Follower
from pit30m_retrieval.ros.settings import NodeSettings
from pit30m_retrieval.settings import OneOrMore, UserPath


class RosJob(NodeSettings):
    database: Annotated[tuple[UserPath, ...], OneOrMore]
    device: str
    trust_code: bool
    search: SearchSettings
    refine: dict[str, Any] | None = None


def run(job: RosJob) -> None:
    if not job.database:
        raise UserError("database is not set; add database=...")
    follower = Follower([_open(job, path) for path in job.database], job)
    for package in ("rclpy", "diagnostic_msgs", "geometry_msgs", "nav_msgs", "sensor_msgs"):
        import_extra(package, "ros")
    from pit30m_retrieval.ros.node import serve

    serve(follower, job)


def _open(job: RosJob, path: Path) -> Localizer:
    refine = "none" if job.refine else "auto"
    localizer = Localizer.open(path, refine=refine, device=job.device, trust_code=job.trust_code)
    localizer.search = job.search
    if job.refine:
        spec = spec_for(job.refine, localizer.sensor, fusing=len(job.database) > 1)
        localizer.refiner = build_refiner(spec, localizer.database)
    return localizer
