"""GPS fixes that cannot be meant for this map."""

import numpy as np

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.geometry.geodesy import project
from pit30m_retrieval.localization.estimates import Estimates, Outcome
from pit30m_retrieval.localization.map.map_scale import scale_of

FAR_FIX = "the GPS fix is far from the whole map; give it as x and y in the map's coordinates"

_FAR_M = 10_000.0  # and further than the map is wide


def far_from_map(database: Database, gps_xy: np.ndarray) -> np.ndarray:
    """(Q,) mask. A missing fix is not far."""
    low, high = scale_of(database).bounds
    outside_m = np.linalg.norm(gps_xy - gps_xy.clip(low, high), axis=1)
    return np.asarray(outside_m > max(_FAR_M, float(np.linalg.norm(high - low))))


def name_far_fixes(estimates: Estimates, database: Database, gps_xy: np.ndarray) -> None:
    empty = np.isin(estimates.outcome, [Outcome.EMPTY_NEIGHBOURHOOD, Outcome.GLOBAL_FALLBACK])
    estimates.problem[empty & far_from_map(database, gps_xy)] = FAR_FIX


def refuse_degrees(database: Database, gps_xy: np.ndarray) -> None:
    """For one fix. (0, 0) passes, as receivers give it while they have none."""
    if not (0 < np.abs(gps_xy).max() <= 180 and far_from_map(database, gps_xy)[0]):
        return
    remedy = "give x and y in the map's metres"
    if database.crs:
        remedy += f", which are in {database.crs}"
        for lat, lon in (gps_xy.T, gps_xy.T[::-1]):
            xy = project(lat, lon, database.crs) if abs(lat[0]) <= 90 else np.full((1, 2), np.nan)
            if np.isfinite(xy).all() and not far_from_map(database, xy)[0]:
                remedy += f": this fix is gps=({xy[0, 0]:.1f}, {xy[0, 1]:.1f})"
                break
    given = f"({gps_xy[0, 0]:g}, {gps_xy[0, 1]:g})"
    raise UserError(f"gps={given} looks like latitude and longitude; {remedy}")
