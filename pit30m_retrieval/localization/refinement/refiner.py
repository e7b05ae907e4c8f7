"""The interface that every refinement meets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.refinement.store import Geometry, GeometryStore


@dataclass(frozen=True)
class Reading:
    values: np.ndarray  # (H, W, 3) uint8 RGB, or (N, 4) float32 points
    intrinsics: np.ndarray | None = None  # (3, 3)
    height_m: float | None = None  # a rough prior on the sensor's z, in the map's coordinates


class Refiner(ABC):
    """Poses in and out are in the axes of `sensor`."""

    sensor: Sensor

    def __init__(self, database: Database, geometry_name: str) -> None:
        """The name must change with whatever changes the stored geometry, its layout included."""
        self.database = database
        self.geometry = GeometryStore(database, geometry_name, self.build_geometry)

    @abstractmethod
    def build_geometry(self, row: int) -> Geometry:
        """What `refine` needs of one map frame, made from the map's recordings."""

    @abstractmethod
    def refine(self, reading: Reading, retrieved: Hypotheses) -> Verdict:
        """Re-rank all of `retrieved`, at least one. Their geometry is `self.geometry[row]`."""
