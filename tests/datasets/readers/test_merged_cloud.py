import csv

import laspy
import lzf
import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from pit30m_retrieval.datasets.readers.merged_cloud import cloud_file
from pit30m_retrieval.datasets.readers.merged_cloud.stands import along_route
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading

UTM = np.array([585_020.123, 4_477_050.456, 280.0])  # a corner of four tiles lies in the rooms


def sheet(corner, along, across):
    """Points 0.15 m apart."""
    u, v = (np.linspace(0, 1, int(np.linalg.norm(side) / 0.15) + 1) for side in (along, across))
    return (corner + u[:, None, None] * along + v[:, None] * np.array(across)).reshape(-1, 3)


def room(x, z=0.0):
    """A closed box of 9 x 6 x 3 m."""
    low, sides = np.array([x, 0, z]), np.diag([9.0, 6.0, 3.0])
    pairs = [(sides[i], sides[i - 1], sides[i - 2]) for i in range(3)]
    return np.vstack([sheet(low + far * gap, a, b) for gap, a, b in pairs for far in (0, 1)])


def save_cloud(path, xyz, encoding="binary", crs=None):
    if path.suffix in (".las", ".laz"):
        header = laspy.LasHeader(point_format=6, version="1.4")
        header.offsets, header.scales = xyz.min(axis=0), [0.001] * 3
        if crs:
            header.add_crs(pyproj.CRS(crs))
        cloud = laspy.LasData(header)
        cloud.x, cloud.y, cloud.z = xyz.T
        cloud.write(path)
        return path
    header = f"FIELDS x y z\nSIZE 8 8 8\nTYPE F F F\nPOINTS {len(xyz)}\nDATA {encoding}\n"
    body = xyz.tobytes()
    if path.suffix == ".ply":
        fields = "".join(f"property double {axis}\n" for axis in "xyz")
        header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(xyz)}\n{fields}"
        header += "end_header\n"
    elif encoding == "ascii":
        body = "".join(f"{x} {y} {z}\r\n" for x, y, z in xyz.tolist()).encode()
    elif encoding == "binary_compressed":
        packed = lzf.compress(xyz.T.tobytes(), 2 * len(body))
        body = np.array([len(packed), len(body)], "<u4").tobytes() + packed
    path.write_bytes(header.encode() + body)
    return path


def seen_in_world(table):
    return [load_reading(table.row(row), "lidar")[:, :3] + at for row, at in enumerate(table.xyz)]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *[("map.pcd", encoding) for encoding in ("binary", "ascii", "binary_compressed")],
        *[(name, None) for name in ("map.ply", "map.laz")],
    ],
)
def test_views_keep_far_coordinates_in_each_format(root, read, monkeypatch, name, encoding):
    monkeypatch.setattr(cloud_file, "_BLOCK_POINTS", 3000)
    cloud = room(0) + UTM
    table = read("table", save_cloud(root / name, cloud, encoding, "EPSG:32617"))
    assert table.crs == ("EPSG:32617" if name == "map.laz" else None)
    assert len(table) >= 4
    assert table.xyz[:, 2] == pytest.approx(281.5, abs=0.05)
    assert np.median(KDTree(cloud).query(np.vstack(seen_in_world(table)))[0]) < 0.005


def test_each_storey_is_stood_on_and_no_view_sees_another_room(root, read):
    corners = np.array([[0, 0, 0], [12, 0, 0], [0, 0, 3.3]])
    cloud = np.vstack([room(x, z) for x, _, z in corners])
    table = read("merged_cloud", save_cloud(root / "map.pcd", cloud))

    def rooms_of(points):
        return (np.abs(points[:, None] - corners - [4.5, 3, 1.5]) < [4.7, 3.2, 1.64]).all(axis=2)

    stood_in = rooms_of(table.xyz)
    assert stood_in.any(axis=1).all()  # none on a roof
    assert stood_in.sum(axis=0).min() >= 4
    for own, seen in zip(stood_in, seen_in_world(table), strict=True):
        assert rooms_of(seen)[:, own].mean() > 0.97


def test_a_rim_with_little_ground_gets_no_views_but_a_room_does(root, read):
    square = [sheet([x, 10, 0], np.array([0, 20, 0]), [0, 0, 4]) for x in (0, 20)]
    square.append(sheet([0, 10, 0], np.array([20, 0, 0]), [0, 20, 0]))
    patch = sheet([8, 40, 0], np.array([3, 0, 0]), [0, 3, 0])
    table = read("merged_cloud", save_cloud(root / "a.pcd", np.vstack([room(0), *square, patch])))
    in_room, in_square, on_patch = np.histogram(table.xy[:, 1], [0, 6, 35, 50])[0]
    assert (in_room, on_patch) == (6, 0)
    assert in_square > 15


def test_a_route_and_a_cloud_in_millimetres_with_y_up(root, read, make):
    cloud = room(0)[:, [0, 2, 1]] * [1000, 1000, -1000]
    route = [[time, x, 1000, -3000, 0, 0, 0, 1] for time, x in enumerate([2e3, 2.1e3, 6e3, 2e3])]
    make.save(root / "route.txt", make.lines(route))
    path = save_cloud(root / "map.pcd", cloud)
    with pytest.raises(UserError, match=r"no ground to stand on.*data\.scale"):
        read("merged_cloud", save_cloud(root / "few.pcd", cloud[::500]))
    table = read("merged_cloud", path, up="y", scale=0.001, poses=str(root / "route.txt"))
    np.testing.assert_allclose(table.xyz, [[2, 3, 1], [6, 3, 1]], atol=1e-9)
    assert np.median(KDTree(room(0)).query(seen_in_world(table)[0])[0]) < 0.005


def test_a_survey_in_feet_is_brought_to_metres(root, read, caplog):
    to_feet = pyproj.Transformer.from_crs("EPSG:32617", "EPSG:2272", always_xy=True)
    x, y, z = (room(0) + UTM).T
    cloud = np.column_stack([*to_feet.transform(x, y), z * 3937 / 1200])
    table = read("merged_cloud", save_cloud(root / "map.las", cloud, crs="EPSG:2272"))
    assert table.crs == "EPSG:32617"
    assert "not in true metres" in caplog.text
    assert np.median(KDTree(room(0) + UTM).query(seen_in_world(table)[0])[0]) < 0.005


@pytest.mark.parametrize("name", ["map.pcd", "map.las", "map.laz"])
def test_a_file_that_is_cut_short_is_named(root, read, name):
    path = save_cloud(root / name, room(0))
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(UserError, match=f"cannot read .*{name}"):
        read("merged_cloud", path)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.floats(0.5, 5))
def test_stands_cover_a_route_without_crowding(seed, spacing_m):
    route = UTM + np.random.default_rng(seed).normal(0, 1, (200, 3)).cumsum(axis=0)
    stands = along_route(route, spacing_m)
    assert (pdist(stands) > 0.9 * spacing_m).all()
    assert KDTree(stands).query(route)[0].max() < 1.4 * spacing_m


@pytest.mark.slow
def test_scans_are_localized_in_a_georeferenced_cloud(root, make, run_cli):
    rng = np.random.default_rng(0)
    walls = [
        sheet([*start, 0], np.append(rng.uniform(-5, 5, 2), 0), [0, 0, 3])
        for start in 12 * np.column_stack([np.cos(range(14)), np.sin(range(14))])
    ]
    yard = np.vstack([sheet([-7, -7, 0], np.array([14, 0, 0]), [0, 14, 0]), *walls])
    cloud = save_cloud(root / "yard.laz", yard + UTM, crs="EPSG:32617")
    pose = make.pose([1, -2, 1.2], 70)
    np.save(root / "scan.npy", (yard[::3] - pose[:3, 3]) @ pose[:3, :3])
    save_cloud(root / "scan.pcd", np.load(root / "scan.npy"))
    truth = UTM + pose[:3, 3]
    make.save(root / "scans.csv", make.lines([["scan.npy", *truth]], ",", "lidar,x,y,z"))
    of_cloud, stored = ["model=spectral", f"data.path={cloud}"], f"database={root / 'export'}"
    for command, *words in [
        ("export", *of_cloud),
        ("localize", stored, f"data.path={root / 'scan.pcd'}"),
        ("eval", *of_cloud, f"data.queries={root / 'scans.csv'}", "report.enabled=false"),
    ]:
        folder = root / command
        result = run_cli(
            command, *words, "refine=lidar", "loader.workers=0", f"output_dir={folder}"
        )
        assert result.code == 0, result.err
        if command != "export":
            (answer,) = csv.DictReader((folder / "predictions.csv").read_text().splitlines())
            assert [float(answer[axis]) for axis in "xyz"] == pytest.approx(truth, abs=0.05)
            assert answer["crs"] == "EPSG:32617"
