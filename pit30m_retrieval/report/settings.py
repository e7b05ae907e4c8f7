"""What a user may choose about the report; conf/_report.yaml explains each setting."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, field_validator

from pit30m_retrieval.frames.storage.access import is_url
from pit30m_retrieval.settings import Settings

_Latitude = Annotated[float, Field(ge=-90, le=90)]
_Longitude = Annotated[float, Field(ge=-180, le=180)]


class ReportSettings(Settings):
    enabled: bool = True
    pdf: bool = False
    failure_m: PositiveFloat | None = None
    stretch_m: Annotated[float, Field(ge=0.01)] | None = None
    pictured_queries: NonNegativeInt = 500

    sun: bool = True
    lat_lon: tuple[_Latitude, _Longitude] | None = None
    weather_path: str | None = None
    weather_max_gap_s: PositiveFloat = 7200
    masks_path: str | None = None
    mask_classes: tuple[int, ...] = tuple(range(11, 19))
    labels_path: str | None = None
    label_classes: tuple[int, ...] = (10, 11, 13, 15, 16, 18, 20, 30, 31, 32, *range(252, 260))

    @field_validator("weather_path")
    @classmethod
    def _exists(cls, path: str | None) -> str | None:
        """Checked here, so that a slip of the keys shows before the queries are localized."""
        if path and not is_url(path) and not Path(path).expanduser().is_file():
            raise ValueError(f"there is no file {path}")
        return path


class LoggerSettings(Settings):
    """The fields of conf/logger. With `csv`, the report's own files are the log."""

    name: Literal["csv", "wandb"] = "csv"
    project: str = "pit30m-retrieval"
    offline: bool = False
