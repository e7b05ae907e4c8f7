"""What a user may choose about the report; conf/_report.yaml explains each setting."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, field_validator

from pit30m_retrieval.frames.storage.access import is_url
from pit30m_retrieval.settings import FROM_CONF, Settings, expand_home

_Latitude = Annotated[float, Field(ge=-90, le=90)]
_Longitude = Annotated[float, Field(ge=-180, le=180)]


class ReportSettings(Settings, conf="_report.report"):
    enabled: bool = FROM_CONF
    pdf: bool = FROM_CONF
    failure_m: PositiveFloat | None = FROM_CONF
    stretch_m: Annotated[float, Field(ge=0.01)] | None = FROM_CONF
    pictured_queries: NonNegativeInt = FROM_CONF

    sun: bool = FROM_CONF
    lat_lon: tuple[_Latitude, _Longitude] | None = FROM_CONF
    weather_path: str | None = FROM_CONF
    weather_max_gap_s: PositiveFloat = FROM_CONF
    masks_path: str | None = FROM_CONF
    mask_classes: tuple[int, ...] = FROM_CONF
    labels_path: str | None = FROM_CONF
    label_classes: tuple[int, ...] = FROM_CONF

    @field_validator("weather_path")
    @classmethod
    def _exists(cls, path: str | None) -> str | None:
        """Checked here, so that a slip of the keys shows before the queries are localized."""
        if path and not is_url(path) and not expand_home(Path(path)).is_file():
            raise ValueError(f"there is no file {path}")
        return path


class LoggerSettings(Settings, conf="logger/wandb"):
    """The fields of conf/logger. With `csv`, the report's own files are the log."""

    name: Literal["csv", "wandb"] = "csv"
    project: str = FROM_CONF
    offline: bool = FROM_CONF
