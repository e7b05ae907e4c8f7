import numpy as np
import pyproj
import pytest

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table_io import make_table, read_table, write_table


def test_map_and_queries_share_a_projection_across_a_zone_border(read):
    map_table = read("latitude,longitude\n51.5,-0.0005\n")
    queries = "gps_lat,gps_lon\n51.5,0.0005\n0,0\n,\n"
    assert (map_table.crs, read(queries).crs) == ("EPSG:32630", "EPSG:32631")
    gps_xy = read(queries, crs=map_table.crs).gps_xy
    ground_m = pyproj.Geod(ellps="WGS84").inv(-0.0005, 51.5, 0.0005, 51.5)[2]
    assert np.linalg.norm(gps_xy[0] - map_table.xy[0]) == pytest.approx(ground_m, rel=1e-3)
    assert np.isnan(gps_xy[1:]).all()


def test_a_heading_points_at_the_place_that_it_leads_to():
    lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd(11.9, 60.0, 30.0, 10.0)
    table = make_table({"lat": [60.0, lat], "lon": [11.9, lon], "heading_deg": [30, None]}, "t")
    step_x, step_y = table.xy[1] - table.xy[0]
    assert table.yaw_rad[0] == pytest.approx(np.arctan2(step_y, step_x), abs=1e-5)
    assert np.isnan(table.yaw_rad[1])


@pytest.mark.parametrize("crs", ["EPSG:3857", "EPSG:4087"])  # the second is true only northwards
def test_a_grid_that_stretches_distances_gives_way_to_utm(caplog, crs):
    lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd(-80, 40.44, 90, 100)
    x, y = pyproj.Transformer.from_crs(4326, crs).transform([40.44, lat], [-80, lon])
    columns = {"x": x, "y": y, "crs": [crs] * 2}
    table = make_table(columns, "t")
    assert np.linalg.norm(table.xy[1] - table.xy[0]) == pytest.approx(100, abs=0.05)
    assert table.crs == "EPSG:32617" and f"{crs} distorts distances by 3" in caplog.text
    # The queries of a map that is in that grid stay in it.
    assert make_table(columns, "t", crs=crs).xy[:, 0].tolist() == x


@pytest.mark.parametrize("header", ["x,y", "gps_x,gps_y"])
def test_zeros_among_utm_positions_are_no_position(read, caplog, header):
    table = read(f"{header}\n585000,4477000\n0,0\n585010,4477000\n585900,4477500\n")
    assert np.isnan(table.numbers(*header.split(","))).all(axis=1).tolist() == [0, 1, 0, 0]
    assert len(caplog.messages) == 1 and "frames.csv, row 3: " in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "x,y\n585000,4477000\n585005,447700\n585010,4477000\n",
        "lat,lon\n40.4400,-80\n44.4401,-80\n40.4402,-80\n",
    ],
)
def test_a_stray_position_is_kept_and_named(read, caplog, content):
    assert np.isfinite(read(content).xy).all()
    assert "row 3: x=" in caplog.text and "far from the other rows" in caplog.text


@pytest.mark.parametrize("x", [[0, 1, 2], [0, 0, 50, 51], [0, 5, 1e6, 1e6 + 1, 1e6 + 2, 1e6 + 3]])
def test_a_drive_may_start_at_the_origin(caplog, x):
    assert make_table({"x": x, "y": [0] * len(x)}, "t").xy[:, 0].tolist() == x
    assert not caplog.messages


def test_an_angle_without_a_unit_is_used_only_if_it_is_needed(read):
    assert read("Yaw\n90\n").row(0) == {"yaw_deg": 90}
    assert read("yaw,yaw_deg\n0.01,0.57\n").row(0) == {"yaw_deg": 0.57, "yaw": 0.01}


def test_without_a_projection_north_is_plus_y(read):
    yaw_deg = read("heading_deg\n0\n90\n225\n").numbers("yaw_deg")
    assert yaw_deg.ravel().tolist() == [90, 0, -135]


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_saved_table_moves_to_another_projection_with_its_orientations(tmp_path, suffix):
    columns = {"lat": [51.5], "lon": [0.001], "heading_deg": [40.0]}
    half_rad = make_table(columns, "t").yaw_rad / 2
    quaternion = {"qx": [0], "qy": [0], "qz": np.sin(half_rad), "qw": np.cos(half_rad)}
    write_table(make_table(columns | quaternion, "t"), tmp_path / f"t{suffix}")
    assert read_table(tmp_path / f"t{suffix}").crs == "EPSG:32631"
    moved = read_table(tmp_path / f"t{suffix}", "epsg:32630")
    direct = make_table(columns, "t", crs="EPSG:32630")
    names = ("x", "y", "yaw_deg")
    np.testing.assert_allclose(moved.numbers(*names), direct.numbers(*names), rtol=0, atol=1e-5)
    assert moved.yaw_rad == pytest.approx(direct.yaw_rad)
    assert moved.crs == "EPSG:32630"


@pytest.mark.parametrize(
    "content",
    [
        "x,y\n0.001,0.002\n0.0011,0.0021\n",
        "x,y\n40.44,-79.99\n40.9,-79.5\n",
        "x,y\n5.0,2.0\n5.01,2.0\n",
        "x,y\n40.44,-79.99\n40.44,-79.99\n",
        "x_m,y_m\n40.4401,-79.9901\n40.4402,-79.9902\n",
    ],
)
def test_small_local_frames_read_and_write_back(read, tmp_path, content):
    write_table(table := read(content), tmp_path / "copy.csv")
    assert read_table(tmp_path / "copy.csv").columns == table.columns


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n,\n-79.9901,40.4401\n-79.9902,40.4402\n", "row 3: .*looks like degrees"),
        ("gps_x,gps_y\n4.89,52.37\n4.90,52.38\n", "`gps_lat` and `gps_lon`"),
        ("qx,qy,qz,qw\n0,0,0,1\n0,0,1,1\n", "row 3: .*not a unit quaternion"),
        ("cloud_qx,cloud_qy,cloud_qz,cloud_qw\n1,0,0,1\n", "row 2: .*not a unit quaternion"),
        ("cloud_qx\n1\n", "no `cloud_qy`"),
        ("yaw\n0.5\n-3.1\n", "row 3: .*degrees or radians"),
        ("qx,qy,qz\n0,0,0\n", "no `qw`"),
        ("x,y\n1,2\n3,\n", r"row 3: x=3, y=\(empty\) is incomplete"),
        ("lat,lon\n151.2,-33.9\n", "row 2: .*swapped"),
        ("lat,lon\n40.4,-80\n40.4,-80\n37.8,-122.4\n", "row 4: .*distorts distances"),
        ("lat,lon,crs\n40.4,-80,EPSG:3857\n", "distorts distances"),
        ("x,y,gps_lat,gps_lon\n1,2,40.4,-80\n", "far from the GPS fix"),
        ("x,y,lat,lon\n1,2,,\n,,40.4,-80\n", "row 3: .*one kind"),
        ("x,y,crs\n1,2,EPSG:32617\n1,2,EPSG:32618\n", "row 3: .*only one"),
        ("lidar,bev_m_per_px\na.png,0\n", "above 0"),
    ],
)
def test_implausible_numbers_are_refused(read, content, message):
    with pytest.raises(UserError, match=message):
        read(content)
