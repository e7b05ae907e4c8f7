import numpy as np
import pytest
from PIL import Image

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_image_with_intrinsics, load_reading
from pit30m_retrieval.frames.table_io import make_table

CAMERA = {"fx": 200.0, "fy": 220.0, "cx": 150.0, "cy": 125.0}
X, Y = 0.5, -0.3  # a ray, in the camera of the stored image
R2 = X * X + Y * Y
ANGLE = np.arctan(np.sqrt(R2))
LENSES = {
    "none": ({}, np.array([X, Y])),
    "radtan": (
        {"k1": -0.1, "p1": 0.02, "p2": -0.04},
        np.array([X, Y]) * (1 - 0.1 * R2)
        + [0.04 * X * Y - 0.04 * (R2 + 2 * X * X), 0.02 * (R2 + 2 * Y * Y) - 0.08 * X * Y],
    ),
    "fisheye": (
        {"distortion_model": "Equidistant", "k1": 0.1, "k3": 0.5},
        np.array([X, Y]) * (ANGLE + 0.1 * ANGLE**3 + 0.5 * ANGLE**7) / np.sqrt(R2),
    ),
}
UPRIGHT_RAYS = {1: (X, Y), 2: (-X, Y), 3: (-X, -Y), 5: (Y, X), 6: (-Y, X), 8: (Y, -X)}


def frame_with_spot(path, lens, orientation):
    terms, (x, y) = LENSES[lens]
    rows, columns = np.mgrid[:243, :325]
    spot = 255 * np.exp(-((columns - 200 * x - 150) ** 2 + (rows - 220 * y - 125) ** 2) / 20)
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(spot.astype(np.uint8)).save(path, exif=exif, quality=98)
    cells = {"image": path, **CAMERA, **terms}
    return make_table({name: [cell] for name, cell in cells.items()}, "table").row(0)


@pytest.mark.parametrize("at_least", [None, (50, 50)])
@pytest.mark.parametrize("orientation", UPRIGHT_RAYS)
@pytest.mark.parametrize("lens", LENSES)
def test_a_ray_lands_where_the_pinhole_matrix_says(tmp_path, lens, orientation, at_least):
    frame = frame_with_spot(tmp_path / "spot.jpg", lens, orientation)
    image, camera = load_image_with_intrinsics(frame, at_least)
    assert sorted(image.shape[:2]) == ([61, 82] if at_least else [243, 325])
    weights = np.where(image[..., 0] > 4, image[..., 0], 0)
    centre = (np.indices(weights.shape) * weights).sum(axis=(1, 2)) / weights.sum()
    assert centre[::-1] == pytest.approx((camera @ [*UPRIGHT_RAYS[orientation], 1])[:2], abs=0.2)


@pytest.mark.parametrize(
    ("name", "orientation", "shape"),
    [("a.jpg", 1, (122, 163)), ("a.jpg", 6, (325, 243)), ("a.png", 1, (243, 325))],
)
def test_at_least_is_of_the_upright_image(tmp_path, name, orientation, shape):
    frame = frame_with_spot(tmp_path / name, "none", orientation)
    assert load_reading(frame, "image", at_least=(100, 150)).shape[:2] == shape


def test_an_unknown_lens_model_is_refused():
    with pytest.raises(UserError, match="choose from radtan, fisheye"):
        make_table({"image": ["a.png"], "distortion_model": ["fov"]}, "table")
