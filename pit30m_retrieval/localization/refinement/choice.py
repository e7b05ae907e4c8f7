"""From the `refine` settings to a refiner, and keeping its geometry with the map."""

import json
import logging
import re
from collections.abc import Mapping
from functools import partial
from types import ModuleType
from typing import Any

from pit30m_retrieval.database.attachments import add_attachment
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.distributed.sharing import for_all_ranks
from pit30m_retrieval.errors import UserError, check_choice
from pit30m_retrieval.frames.table import FrameTable, Sensor
from pit30m_retrieval.localization.refinement.apply import may_fork
from pit30m_retrieval.localization.refinement.refiner import Refiner
from pit30m_retrieval.settings import Settings, as_plain, import_choice
from pit30m_retrieval.targets import is_dotted

log = logging.getLogger(__name__)

Spec = Mapping[str, Any]

_SENSOR_OF: dict[str, Sensor] = {"lidar": "lidar", "camera": "image"}
_METHOD_OF = {sensor: method for method, sensor in _SENSOR_OF.items()}
_NONE = {"method": "none"}


def build_refiner(spec: Spec, database: Database) -> Refiner | None:
    """`spec["method"]` is `none`, or names a module of `refinement.methods`."""
    if spec.get("method") == "none":
        return None
    refiner, method = _build(spec, database), spec["method"]
    if _record_name(method) in database.manifest.attachments and (
        lacking := len(database) - refiner.geometry.stored_rows
    ):
        log.warning(
            "%s lacks this refinement's geometry for %d of its %d frames, so their recordings are "
            "read; to finish it, run `export database=%s refine=%s` with the same refine settings",
            *(database.path, lacking, len(database), database.path, method),
        )
    return refiner


def _build(spec: Spec, database: Database) -> Refiner:
    module, settings = _parse(spec)
    _require_files(spec["method"], database.frames_at([0]).columns.column_names, str(database.path))
    refiner: Refiner = module.build(database, settings)
    return refiner


def each_method(spec: Spec) -> list[Spec]:
    """The settings of each refinement that `spec` names: none, one or both."""
    if spec.get("method") == "both":
        return [spec[method] for method in _SENSOR_OF]
    return [] if spec.get("method") == "none" else [spec]


def spec_for(spec: Spec, sensor: Sensor, fusing: bool) -> Spec:
    """With `both`, and in a fusion, each map is refined by its own sensor alone."""
    if fusing or spec.get("method") == "both":
        return next(
            (one for one in each_method(spec) if one["method"] == _METHOD_OF[sensor]), _NONE
        )
    return spec


def check_refinement(spec: Spec, *tables: FrameTable) -> None:
    """Refuse now what would otherwise fail after the whole map is described."""
    for one in each_method(spec):
        _parse(one)
        for table in tables:
            filled = [sensor for sensor in _METHOD_OF if table.has(sensor)]
            _require_files(one["method"], filled, table.source)


def keep_geometry(spec: Spec, database: Database) -> Database:
    """Attach what these refinements need, so that the map works without its recordings.

    All ranks call this.
    """
    for one in each_method(spec):
        refiner = _build(one, database)
        refiner.geometry.keep(may_fork(refiner))
        database = for_all_ranks(partial(_with_records, one, refiner.geometry.database))
    return database


def _with_records(spec: Spec, database: Database) -> Database:
    for name, text in missing_records(spec, database).items():
        with add_attachment(database, name) as path:
            path.write_text(text, encoding="utf-8")
    return Database.open(database.path)


def missing_records(spec: Spec, database: Database | None) -> dict[str, str]:
    """The attachments from which `kept_refinement` reads, less those that the map has already."""
    records = {_record_name(one["method"]): json.dumps(as_plain(one)) for one in each_method(spec)}
    kept = () if database is None else database.manifest.attachments
    return {name: text for name, text in records.items() if name not in kept}


def kept_refinement(database: Database, sensor: Sensor, trust_code: bool = False) -> Spec:
    """The settings that the map's geometry was first kept with; the sensor's own are preferred."""
    for method in (_METHOD_OF[sensor], *_SENSOR_OF):
        if path := database.attachment(_record_name(method)):
            try:
                kept = _in_todays_terms({**json.loads(path.read_bytes()), "method": method})
            except (ValueError, TypeError) as error:
                raise UserError(f"{path} is damaged; copy the database again") from error
            if (code := _code_named_by(kept)) and not trust_code:
                raise UserError(
                    f"{database.path} is refined by calling {json.dumps(code)}; "
                    "if you trust that, add trust_code=True"
                )
            return kept
    for method in _SENSOR_OF:
        if any(
            re.fullmatch(rf"{method}.*\.0\.arrow", name) for name in database.manifest.attachments
        ):
            log.warning(
                "the geometry of %s is unfinished, so answers are not refined; to finish it, run "
                "`export database=%s refine=%s` with the same refine settings",
                *(database.path, database.path, method),
            )
    return _NONE


def _code_named_by(spec: Spec) -> list[Any]:
    choices = (spec.get("features"), spec.get("matcher"))
    return [one for one in choices if isinstance(one, Mapping) or is_dotted(one)]


def _in_todays_terms(kept: dict[str, Any]) -> Spec:
    """Version 0.1 accepted from 0.5, on a scale that was no probability. Its default lapses."""
    is_of_first_release = not kept.keys() & {"storey_m", "mask"}
    if is_of_first_release and kept.get("min_confidence") == 0.5:
        del kept["min_confidence"]
    return kept


def _record_name(method: str) -> str:
    return f"refine-{method}.json"


def _parse(spec: Spec) -> tuple[ModuleType, Settings]:
    settings = dict(spec)
    check_choice("refine", method := settings.pop("method", None), ["none", *_SENSOR_OF])
    module = import_choice(f"{__package__}.methods", "refine", method)
    return module, module.RefinerSettings.parse(settings, "refine")


def _require_files(method: str, columns: list[Any], source: str) -> None:
    if _SENSOR_OF[method] not in columns:
        raise UserError(
            f"refine={method} reads the `{_SENSOR_OF[method]}` column, which {source} lacks; "
            "choose the refinement for its sensor, or refine=none"
        )
