"""How high the sun stands when and where a frame is taken."""

import numpy as np
from numpy.typing import ArrayLike

_J2000_UNIX_S = 946_728_000  # noon on 1 January 2000


def sun_altitude_deg(timestamp_ns: ArrayLike, lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """The sun's centre above the horizon, without refraction, to about 0.01 degrees.

    Times are nanoseconds since 1970 in UTC. The arguments broadcast, and NaN gives NaN.
    The series are those of Meeus, Astronomical Algorithms, chapters 12, 22 and 25, without their
    smallest terms. From 1970 to 2100 they stay within 0.012 degrees of NREL's algorithm.
    """
    days = (np.asarray(timestamp_ns, float) / 1e9 - _J2000_UNIX_S) / 86_400
    centuries = days / 36_525
    anomaly = np.radians(357.52911 + 35_999.05029 * centuries)
    centre_deg = (1.914602 - 0.004817 * centuries) * np.sin(anomaly) + 0.02 * np.sin(2 * anomaly)
    moon_node = np.radians(125.04 - 1934.136 * centuries)
    nutation_deg, aberration_deg = -0.00478 * np.sin(moon_node), -0.00569
    mean_longitude_deg = 280.46646 + 36_000.76983 * centuries
    longitude = np.radians(mean_longitude_deg + centre_deg + nutation_deg + aberration_deg)
    obliquity = np.radians(23.439291 - 0.0130042 * centuries + 0.00256 * np.cos(moon_node))
    sidereal_deg = 280.46061837 + 360.98564736629 * days + nutation_deg * np.cos(obliquity)

    # The cosine between the sun and the zenith, in axes fixed to the equator and the equinox.
    meridian, latitude = np.radians(sidereal_deg + np.asarray(lon)), np.radians(lat)
    x = np.cos(longitude)
    y, z = np.sin(longitude) * np.cos(obliquity), np.sin(longitude) * np.sin(obliquity)
    up = np.cos(latitude) * (x * np.cos(meridian) + y * np.sin(meridian)) + np.sin(latitude) * z
    return np.asarray(np.degrees(np.arcsin(np.clip(up, -1, 1))))
