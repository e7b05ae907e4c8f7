"""What to read of Pit30M, and how to split it."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveInt, field_validator, model_validator

from pit30m_retrieval.datasets.readers.pit30m import layout, splits
from pit30m_retrieval.settings import FROM_CONF, Settings


class ReaderSettings(Settings, conf="data/pit30m"):
    sensors: Literal["image", "lidar", "both"] | None = FROM_CONF
    camera: str = FROM_CONF
    logs: PositiveInt | Annotated[tuple[str, ...], Field(min_length=1)] | None = FROM_CONF
    every: PositiveInt = FROM_CONF
    split_by: Literal["trip", "area"] | None = FROM_CONF
    queries: PositiveInt = FROM_CONF
    seed: Annotated[int, Field(ge=0, lt=2**63)] = FROM_CONF
    size: splits.Size = FROM_CONF
    refresh: bool = FROM_CONF

    @field_validator("logs", mode="before")
    @classmethod
    def _one_log_is_a_list(cls, logs: Any) -> Any:
        return [logs] if isinstance(logs, str) else logs

    @field_validator("camera")
    @classmethod
    def _check_camera(cls, camera: str) -> str:
        if camera not in layout.CAMERAS:
            raise ValueError(f"{camera} is not known; choose from {', '.join(layout.CAMERAS)}")
        return camera

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.size != "full" and self.split_by != "area":
            raise ValueError("size is one of the official partitions; add data.split_by=area")
        return self
