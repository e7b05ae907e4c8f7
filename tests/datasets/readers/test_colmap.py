import csv
import json

import numpy as np
import pycolmap
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_image_with_intrinsics
from pit30m_retrieval.localization.refinement.views.partners import CovisibleFinder

LENSES = {
    "SIMPLE_PINHOLE": [200, 162, 118],
    "PINHOLE": [200, 210, 162, 118],
    "SIMPLE_RADIAL": [200, 162, 118, -0.2],
    "RADIAL": [200, 162, 118, -0.2, 0.1],
    "OPENCV": [200, 210, 162, 118, -0.2, 0.1, 0.02, -0.03],
    "FULL_OPENCV": [200, 210, 162, 118, -0.2, 0.1, 0.02, -0.03, 0.1, 0.2, -0.1, 0.05],
    "OPENCV_FISHEYE": [200, 210, 162, 118, 0.1, -0.1, 0.05, 0.02],
    "SIMPLE_RADIAL_FISHEYE": [200, 162, 118, 0.1],
    "RADIAL_FISHEYE": [200, 162, 118, 0.1, -0.1],
}
POINT = np.array([1.0, 2.0, 3.0])


def write_project(root, lens="PINHOLE", binary=True, orientation=1, shrink=1, parameters=None):
    """Each image shows a spot where pycolmap projects POINT."""
    model = pycolmap.Reconstruction()
    parameters = parameters or LENSES[lens]
    camera = pycolmap.Camera(camera_id=7, model=lens, width=320, height=240, params=parameters)
    model.add_camera_with_trivial_rig(camera)
    for folder in ("sparse/0", "images/day"):
        (root / folder).mkdir(parents=True)
    for number in (10, 9):
        rotation = Rotation.random(random_state=number)
        shift = np.array([1.5, -1, 4]) - rotation.apply(POINT)
        pose = pycolmap.Rigid3d(pycolmap.Rotation3d(rotation.as_quat()), shift)
        name, corners = f"day/{number}.png", np.ones((number - 9, 2))
        image = pycolmap.Image(name=name, keypoints=corners, camera_id=7, image_id=number)
        model.add_image_with_trivial_frame(image, pose)
        u, v = model.images[number].project_point(POINT) / shrink
        rows, columns = np.mgrid[: 240 // shrink, : 320 // shrink] + 0.5
        spot = 255 * np.exp(-((columns - u) ** 2 + (rows - v) ** 2) / 8)
        (exif := Image.Exif())[274] = orientation
        Image.fromarray(spot.astype(np.uint8)).save(root / "images" / name, exif=exif)
    (model.write_binary if binary else model.write_text)(str(root / "sparse/0"))
    return model


def assert_spots_show(table, point):
    for row, pose in enumerate(table.sensor_poses("image")):
        pixels, matrix = load_image_with_intrinsics(table.row(row))
        weights = pixels[:, :, 0] / pixels[:, :, 0].sum()
        spot = (np.indices(weights.shape) * weights).sum(axis=(1, 2))[::-1]
        ray = matrix @ pose[:3, :3].T @ (point - pose[:3, 3])
        assert spot == pytest.approx(ray[:2] / ray[2], abs=0.15)


@pytest.mark.parametrize("binary", [True, False], ids=["binary", "text"])
@pytest.mark.parametrize("lens", LENSES)
def test_points_project_as_in_pycolmap(root, read, lens, binary):
    model = write_project(root, lens, binary)
    table = read("colmap", root)
    centres = [model.images[number].projection_center() for number in (9, 10)]
    np.testing.assert_allclose(table.numbers("x", "y", "z"), centres)
    assert_spots_show(table, POINT)


@pytest.mark.parametrize(("orientation", "shrink"), [(3, 1), (6, 1), (8, 2)])
def test_turned_and_resized_images(root, read, orientation, shrink):
    write_project(root, "OPENCV", orientation=orientation, shrink=shrink)
    assert_spots_show(read("colmap", root / "sparse/0"), POINT)


@pytest.mark.parametrize(
    ("up", "point"), [("-y", [2, 6, -4]), ("-z", [2, -4, -6]), ([0, 3, 4], [2, -0.4, 7.2])]
)
def test_a_model_can_be_levelled_and_scaled(root, read, up, point):
    write_project(root)
    assert_spots_show(read("colmap", root, up=up, scale=2), np.array(point))


def test_a_model_written_by_a_script(root, make, read, caplog):
    make.save(root / "model/cameras.txt", "1 PINHOLE 64 48 50 50 32 24\r\n")
    make.save(root / "model/images.txt", "1 1 0 0 0 0 0 -1 1 a b.jpg\n2 1 0 0 0 0 0 -2 1 c.jpg\n")
    for name in ("a b.jpg", "c.jpg", "unplaced.jpg"):
        make.save(root / "photos" / name, make.picture(0))
    with pytest.raises(UserError, match=r"a b\.jpg is not near .*data\.images"):
        read("table", root)
    table = read("colmap", root, images=str(root / "photos"))
    assert table.numbers("z", "cx").tolist() == [[1, 31.5], [2, 31.5]]
    assert "1 of 3 frames have no pose" in caplog.text
    assert "data.up=[0.00,-1.00,0.00]" in caplog.text


def test_unusable_models_are_named(root, read):
    write_project(root / "a", "FOV", parameters=[200, 200, 160, 120, 0.5])
    write_project(root / "b")
    with pytest.raises(UserError, match=r"several models \(a/sparse/0, b/sparse/0\)"):
        read("colmap", root)
    with pytest.raises(UserError, match="image_undistorter"):
        read("colmap", root / "a")
    images = root / "b/sparse/0/images.bin"
    images.write_bytes(images.read_bytes()[:100])
    with pytest.raises(UserError, match=r"images\.bin is damaged or cut short"):
        read("colmap", root / "b")


def write_transforms(root, model, name="transforms.json", numbers=(9, 10), **camera):
    frames = []
    for image in (model.images[number] for number in numbers):
        matrix = np.vstack([image.cam_from_world().inverse().matrix(), [0, 0, 0, 1]])
        opengl = (matrix * [1, -1, -1, 1]).tolist()
        frames.append({"file_path": f"./images/{image.name[:-4]}", "transform_matrix": opengl})
    (root / name).write_text(json.dumps({**camera, "frames": frames}), encoding="utf-8-sig")
    return root / name


@pytest.mark.parametrize(
    ("lens", "terms", "more"),
    [
        ("OPENCV", ["k1", "k2", "p1", "p2"], {}),
        ("OPENCV_FISHEYE", ["k1", "k2", "k3", "k4"], {"camera_model": "OPENCV_FISHEYE"}),
        ("OPENCV_FISHEYE", ["k1", "k2", "k3", "k4"], {"is_fisheye": True}),
    ],
)
def test_transforms_project_as_in_pycolmap(root, read, lens, terms, more):
    camera = dict(zip(["fl_x", "fl_y", "cx", "cy", *terms], LENSES[lens], strict=True))
    model = write_project(root, lens, shrink=2)
    file = write_transforms(root, model, w=320.0, h=240.0, **camera, **more)
    assert_spots_show(read("table", file), POINT)


def test_a_nerf_in_parts_with_a_field_of_view(root, read):
    model = write_project(root, "SIMPLE_PINHOLE", parameters=[160, 160, 120])
    for part, number in (("train", 10), ("test", 9)):
        write_transforms(root, model, f"transforms_{part}.json", [number], camera_angle_x=np.pi / 2)
    table = read("nerfstudio", root)
    assert table.columns["role"].to_pylist() == ["query", "map"]
    assert_spots_show(table, POINT)
    with pytest.raises(UserError, match="frame 1 has no 'fl_x'"):
        read("nerfstudio", write_transforms(root, model))


@pytest.mark.parametrize("reader", ["colmap", "nerfstudio"])
def test_answers_come_back_in_the_model(root, make, run_cli, tiny_camera_model, reader):
    model = write_project(root, orientation=6)
    for number in (9, 10):
        path = root / f"images/day/{number}.png"
        Image.fromarray(make.picture(number, (320, 240))).save(
            path, exif=Image.open(path).getexif()
        )
    write_transforms(root, model, fl_x=200)
    make.save(root / "queries.txt", "day/10.png PINHOLE 320 240 200 210 162 118\n")
    world = [f"data={reader}", f"data.path={root}", "data.up=[1,2,3]", "data.scale=7"]
    out = root.parent / "out"
    for command, *given in [
        ("export", tiny_camera_model, *world, f"output_dir={root / 'map'}"),
        ("localize", f"database={root / 'map'}", f"data.path={root / 'queries.txt'}"),
    ]:
        asked = ["pose_files=visloc", f"output_dir={out}"] * (command == "localize")
        result = run_cli(command, *given, *asked, "loader.workers=0")
        assert result.code == 0, result.err
    name, qw, *rest = (out / "poses.visloc.txt").read_text().split()
    truth = model.images[10].cam_from_world()
    assert name == "10.png"
    assert np.array(rest[3:], float) == pytest.approx(truth.translation)
    assert abs(np.array([*rest[:3], qw], float) @ truth.rotation.quat) == pytest.approx(1)
    (answer,) = csv.DictReader((out / "predictions.csv").read_text().splitlines())
    centre = [float(answer[f"model_{axis}"]) for axis in "xyz"]
    assert centre == pytest.approx(model.images[10].projection_center())


@pytest.mark.parametrize("scale", [0.001, 1, 500])
def test_neighbours_are_triangulated_at_any_scale_and_up_axis(root, make, read, scale):
    """The cameras move along z, and their names are in no order."""
    steps = np.random.default_rng(0).permutation(200)
    rows = [[n, 1, 0, 0, 0, 0, 0, -z * scale, 1, f"{n}.png"] for n, z in enumerate(steps)]
    make.save(root / "images.txt", make.lines(rows))
    make.save(root / "cameras.txt", "1 PINHOLE 64 48 50 50 32 24\n")
    make.save(root / "0.png", make.picture(0))
    with DatabaseWriter(root / "map", read("colmap", root), encoder=None) as writer:
        writer.add(np.ones((200, 2), np.float32))
        finder = CovisibleFinder(writer.finish())
    for row in (20, 100, 150):
        partner, _ = finder.around(row).pick(2 * scale)
        assert abs(steps[partner] - steps[row]) == 2
