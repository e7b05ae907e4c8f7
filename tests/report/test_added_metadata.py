import numpy as np
import pytest
from PIL import Image

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table_io import make_table
from pit30m_retrieval.report.added_metadata import add_metadata
from pit30m_retrieval.report.settings import ReportSettings


def added(columns, name, root=None, **settings):
    table = add_metadata(make_table(columns, "frames.csv", root), ReportSettings(**settings))
    return table.columns[name].to_pylist() if table.has(name) else None


def test_the_sun_at_greenwich_at_midsummer():
    # At noon it stands 90 - 51.48 + 23.44 degrees high, and at midnight 51.48 + 23.44 - 90.
    times = {"timestamp": ["2024-06-20T12:02:00Z", "2024-06-21T00:02:00Z"]}
    expected = pytest.approx([61.96, -15.08], abs=0.02)
    assert added(times | {"lat": [51.48] * 2, "lon": [0, 0.001]}, "sun_altitude_deg") == expected
    assert added(times, "sun_altitude_deg", lat_lon=(51.48, 0)) == expected


def test_the_sun_needs_dates_and_leaves_a_given_angle_alone():
    place = {"lat": [51.48], "lon": [0.0]}
    dated = place | {"timestamp": [1.7e9]}
    assert added(place | {"timestamp": [12.5]}, "sun_altitude_deg") is None
    assert added(dated, "sun_altitude_deg", sun=False) is None
    assert added(dated | {"sun_altitude_deg": [7]}, "sun_altitude_deg") == [7]
    with pytest.raises(UserError, match="only with dates"):
        added({"timestamp": [12.5]}, "sun_altitude_deg", lat_lon=(0, 0))


def test_weather_is_the_nearest_reading_within_the_gap(tmp_path, caplog):
    path = tmp_path / "weather.csv"
    path.write_text(
        "Time;Rain mm;Sky\n2024-01-01 13:00+01:00;0,5;grey\n2024-01-01 11:00Z;0;blue\n;9;lost\n"
    )
    times = [f"2024-01-01T{time}:00Z" for time in ("10:00", "11:30", "11:31", "14:01")]
    queries = {"timestamp": [*times, None]}
    assert added(queries, "rain mm", weather_path=str(path)) == [0, 0, 0.5, None, None]
    assert "2 of 5 queries" in caplog.text
    assert added(queries, "sky", weather_path=str(path))[:3] == ["blue", "blue", "grey"]
    with pytest.raises(UserError, match="check its dates and time zone"):
        added({"timestamp": [5.0]}, "sky", weather_path=str(path))
    with pytest.raises(UserError, match=r"frames\.csv has none"):
        added({"image": ["a.png"]}, "sky", weather_path=str(path))


def test_a_missing_weather_table_is_refused_with_the_settings():
    with pytest.raises(UserError, match=r"report\.weather_path: there is no file"):
        ReportSettings.parse({"weather_path": "nowhere.csv"}, "report")


def test_occlusion_from_grey_palette_and_deep_masks(tmp_path, caplog):
    ids = np.array([[13, 11, 0, 2], [18, 19, 10, 255]], np.uint8)
    Image.fromarray(ids).save(tmp_path / "a.png")
    coloured = Image.fromarray(ids)
    coloured.putpalette(bytes(range(255, -1, -1)) * 3)
    coloured.save(tmp_path / "b.png")
    Image.fromarray(ids.astype(np.uint16)).save(tmp_path / "c.png")
    coloured.convert("RGB").save(tmp_path / "d.png")
    queries = {"image": [f"{stem}.jpg" for stem in "abcde"]}
    shares = added(queries, "image_occlusion_pct", tmp_path, masks_path="{folder}/{stem}.png")
    assert shares == [37.5, 37.5, 37.5, None, None]
    assert "2 files were skipped" in caplog.text and "in colour" in caplog.text


def test_occlusion_from_point_labels(tmp_path):
    np.array([10 | 7 << 16, 40, 252, 10 << 16], "<u4").tofile(tmp_path / "1.label")
    np.array([10, 0, 0, 0], np.uint8).tofile(tmp_path / "2.bin")
    np.save(tmp_path / "3.npy", [30, 30, 30, 1])
    queries = {"lidar": ["a.bin"] * 3, "labels": ["1.label", "2.bin", "3.npy"]}
    pattern = f"{tmp_path}/{{labels}}"
    assert added(queries, "lidar_occlusion_pct", labels_path=pattern) == [50, 25, 75]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"masks_path": "masks"}, "must name each query's file"),
        ({"masks_path": "{stem.__class__}"}, "must name each query's file"),
        ({"masks_path": "nowhere/{stem}.png"}, "nowhere/a.png: there is no such file"),
        ({"labels_path": "{stem}.label"}, "no `lidar` column"),
    ],
)
def test_a_wrong_pattern_is_explained(settings, message):
    with pytest.raises(UserError, match=message):
        added({"image": ["a.jpg"]}, "image", **settings)
