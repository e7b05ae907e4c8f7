"""How high the sun stands when and where a frame is taken."""

import numpy as np
from numpy.typing import ArrayLike

_STEP_S = 600  # in this time the sun moves under 0.003 degrees north or south


def sun_altitude_deg(timestamp_ns: ArrayLike, lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """The sun's centre above the horizon, without refraction, to about 0.01 degrees.

    Times are nanoseconds since 1970 in UTC. The arguments broadcast, and NaN gives NaN.
    """
    from pvlib import spa

    seconds, lat, lon = np.broadcast_arrays(np.asarray(timestamp_ns, float) / 1e9, lat, lon)
    known = np.isfinite(seconds)
    altitude = np.full(seconds.shape, np.nan)
    if not known.any():
        return altitude
    seconds = seconds[known]

    # NREL's algorithm costs microseconds a row, so it runs for each step and not for each frame.
    steps, step_of = np.unique(seconds // _STEP_S, return_inverse=True)
    starts = steps * _STEP_S
    sidereal, right_ascension, declination = spa.solar_position(
        starts, 0, 0, 0, 0, 0, delta_t=69.0, atmos_refract=0, numthreads=1, sst=True
    )
    turned = (seconds - starts[step_of]) * 360 / 86_400
    hour_angle = (sidereal - right_ascension)[step_of] + turned + lon[known]
    with np.errstate(invalid="ignore"):
        altitude[known] = spa.topocentric_elevation_angle_without_atmosphere(
            lat[known], declination[step_of], hour_angle
        )
    return altitude
