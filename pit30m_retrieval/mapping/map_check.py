"""Testing that a map's frames agree with its poses, and keeping the outcome with the map."""

import json
import logging
from dataclasses import asdict, replace
from typing import Any

from pit30m_retrieval.database.attachments import add_attachment
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.datasets.conventions import applied_overrides
from pit30m_retrieval.files import write_json
from pit30m_retrieval.frames.table import INTRINSICS, QUATERNION, FrameTable, Sensor
from pit30m_retrieval.localization.map.map_verdict import MAP_CHECK_FILE, map_problem
from pit30m_retrieval.mapping.checking.neighbours import stretches
from pit30m_retrieval.mapping.checking.outcome import MapCheck

log = logging.getLogger(__name__)

_WEIGHTS = {None: 0, True: 1, False: 2}


def check_map(frames: FrameTable, sensor: Sensor) -> MapCheck:
    """Compare a few neighbouring frames with their poses. The map's size does not matter."""
    if not frames.has(sensor):
        return MapCheck(None, f"the frames have no {sensor} files")
    if not frames.has("x"):
        return MapCheck(None, "the frames have no positions")
    if sensor == "lidar":
        from pit30m_retrieval.mapping.checking.scans import check_scans  # it loads compiled code

        check = check_scans(list(stretches(frames, sensor)))
    elif not frames.has(*QUATERNION):
        return MapCheck(None, "the frames have no full orientations")
    elif not frames.has(*INTRINSICS):
        return MapCheck(None, "the frames have no intrinsics")
    else:
        from pit30m_retrieval.mapping.checking.views import check_views  # it loads OpenCV

        check = check_views(list(stretches(frames, sensor)))
    if check.passed is False and (applied := " ".join(applied_overrides(frames))):
        return replace(check, problem=f"{check.problem} (but first try without {applied})")
    return check


def with_map_check(
    database: Database, frames: FrameTable, sensor: Sensor | None = None
) -> Database:
    """Test the frames that were just stored, and attach the outcome. One process calls this.

    After an append, a failure of any frames stands, and otherwise a pass of any.
    """
    sensor = sensor or (database.encoder or {}).get("sensor") or frames.quaternion_axes
    check = check_map(frames, sensor)
    record, earlier = asdict(check), read_map_check(database)
    if earlier and _WEIGHTS[earlier["passed"]] >= _WEIGHTS[check.passed]:
        record = {name: earlier.get(name) for name in record}  # the rest was of a smaller map
    if record["passed"] is False:
        problem = check.problem if check.passed is False else record["problem"]
        log.warning("the map failed its own test, so no answer will be accepted: %s", problem)
    elif check.settings:
        log.warning("the map could be more exact: %s", check.problem)
    return write_map_check(database, record)


def write_map_check(database: Database, record: dict[str, Any]) -> Database:
    with add_attachment(database, MAP_CHECK_FILE) as path:
        write_json(path, record)
    return Database.open(database.path)


def read_map_check(database: Database) -> dict[str, Any] | None:
    map_problem(database)  # refuses a damaged file
    path = database.attachment(MAP_CHECK_FILE)
    return None if path is None else dict(json.loads(path.read_bytes()))
