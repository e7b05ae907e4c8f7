"""The names that people give to the frame table's columns."""

import re
import unicodedata

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import SENSORS, STANDARD_COLUMNS

TIME_COLUMNS = ("timestamp_ns", "timestamp_us", "timestamp_ms", "timestamp")
GEOGRAPHIC_COLUMNS = ("lat", "lon", "gps_lat", "gps_lon", "heading_deg")
OTHER_NUMBER_COLUMNS = ("intensity_max", "gps_z")

_OTHER_COLUMNS = ("crs", "lidar_format", *OTHER_NUMBER_COLUMNS)
_DATE_NAME = r"date|(date|time|datetime|timestamp)(utc|gmt)|(utc|valid|observation)(date|time)"
_SYNONYMS = {
    "image": "img image_path image_file image_filename image_url img_path photo",
    "lidar": "lidar_path lidar_file lidar_url point_cloud",
    "trip": "trip_id trip_name sequence",
    "timestamp": "timestamp_s time time_s datetime",
    "timestamp_ns": "time_ns",
    "timestamp_us": "time_us",
    "timestamp_ms": "time_ms",
    "x": "x_m easting easting_m east utm_x utm_east utm_easting",
    "y": "y_m northing northing_m north utm_y utm_north utm_northing",
    "z": "z_m altitude altitude_m alt elevation",
    "lat": "latitude lat_deg latitude_deg",
    "lon": "longitude lng long lon_deg longitude_deg",
    "gps_x": "gps_x_m gps_easting",
    "gps_y": "gps_y_m gps_northing",
    "gps_z": "gps_z_m",
    "gps_lat": "gps_latitude",
    "gps_lon": "gps_longitude gps_lng gps_long",
    "heading_deg": "heading_degrees heading compass_angle",
    "yaw_deg": "yaw_degrees yaw",
    **{f"q{axis}": f"quat_{axis} quaternion_{axis}" for axis in "xyzw"},
}


def squeeze(name: str) -> str:
    """A name without case, spaces or punctuation: `GPS Lat.` and `gps_lat` are one."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


_OWN_NAMES = {
    squeeze(name): name
    for name in (*STANDARD_COLUMNS, *TIME_COLUMNS, *GEOGRAPHIC_COLUMNS, *_OTHER_COLUMNS)
}
_OTHER_NAMES = {
    squeeze(synonym): name for name, synonyms in _SYNONYMS.items() for synonym in synonyms.split()
}


def meaning(name: str) -> str | None:
    """The standard name that this one stands for."""
    return _OWN_NAMES.get(squeeze(name)) or _OTHER_NAMES.get(squeeze(name))


def is_known(name: str) -> bool:
    return meaning(name) is not None


def is_date(name: str) -> bool:
    """Whether this may be the time or a part of it. Only its cells can tell."""
    return re.fullmatch(_DATE_NAME, squeeze(name)) is not None


def names_frame(name: str) -> bool:
    """Whether such a column tells rows apart by their file or their time."""
    return meaning(name) in (*SENSORS, *TIME_COLUMNS) or is_date(name)


def standard_names(names: list[str], source: str) -> list[str]:
    """Each column's standard name, or else its own in lower case.

    A synonym beside the name that it stands for is metadata.
    """
    taken = {_OWN_NAMES.get(squeeze(name)) for name in names}
    # One time and one orientation are enough; further ones may be in any unit.
    for alternatives in (TIME_COLUMNS, ("yaw_deg", "heading_deg", "qw")):
        if taken.intersection(alternatives):
            taken.update(alternatives)
    lookup = {key: name for key, name in _OTHER_NAMES.items() if name not in taken} | _OWN_NAMES
    given_by_standard: dict[str, str] = {}
    for position, name in enumerate(names, start=1):
        standard = lookup.get(squeeze(name), name.strip().lower() or f"column_{position}")
        if standard in given_by_standard:
            raise UserError(
                f"{source}: the columns {given_by_standard[standard]!r} and {name!r} both mean "
                f"{standard!r}; remove or rename one"
            )
        given_by_standard[standard] = name
    return list(given_by_standard)
