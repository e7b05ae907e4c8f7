"""Testing that a map's frames agree with its poses, and keeping the outcome with the map."""

import json
import logging
from dataclasses import asdict, replace

from pit30m_retrieval.database.attachments import add_attachment
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.datasets.conventions import applied_overrides
from pit30m_retrieval.files import write_json
from pit30m_retrieval.frames.table import INTRINSICS, QUATERNION, FrameTable, Sensor
from pit30m_retrieval.mapping.checking.neighbours import stretches
from pit30m_retrieval.mapping.checking.outcome import MapCheck

log = logging.getLogger(__name__)

MAP_CHECK_FILE = "map-check.json"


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
    records = [asdict(check_map(frames, sensor))]
    if earlier := database.attachment(MAP_CHECK_FILE):
        records.insert(0, json.loads(earlier.read_bytes()))
    record = min(records, key=lambda one: (False, True, None).index(one["passed"]))
    for failed in [one for one in records if one["passed"] is False]:
        which = "the map" if failed is records[-1] else "the map's earlier frames"
        log.warning(
            "%s failed the map check, so no answer is accepted: %s", which, failed["problem"]
        )
    with add_attachment(database, MAP_CHECK_FILE) as path:
        write_json(path, record)
    return Database.open(database.path)
