import numpy as np
import pytest
from PIL import ExifTags, Image

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import (
    UnreadableFrameError,
    as_image,
    load_image_with_intrinsics,
    load_reading,
)
from pit30m_retrieval.frames.storage import limits

GREY = np.array([[0, 51, 102], [153, 204, 255]], dtype=np.uint8)
RGB = np.dstack([GREY] * 3)
DEEP = GREY.astype(np.uint16) * 257


@pytest.mark.parametrize(
    ("name", "image"),
    [
        *(
            (f"{mode}.png", Image.fromarray(GREY).convert(mode))
            for mode in ("L", "LA", "P", "RGBA")
        ),
        *((f"deep.{kind}", Image.fromarray(DEEP)) for kind in ("png", "pgm", "tif")),
        ("float.tif", Image.fromarray(GREY / np.float32(255))),
    ],
)
def test_every_kind_of_file_becomes_rgb(tmp_path, name, image):
    image.save(tmp_path / name)
    pixels, intrinsics = load_image_with_intrinsics({"image": tmp_path / name})
    np.testing.assert_array_equal(pixels, RGB, strict=True)
    assert intrinsics is None and pixels.flags.writeable


@pytest.mark.parametrize(
    "array", [GREY, DEEP, GREY / 255, RGB.astype(float), RGB.tolist(), np.dstack([RGB, 0 * GREY])]
)
def test_every_kind_of_array_becomes_rgb(array):
    np.testing.assert_array_equal(as_image(array), RGB, strict=True)


@pytest.mark.parametrize(
    "array", [np.zeros((3, 8, 8)), np.zeros((0, 4)), "a.png", GREY * np.nan, GREY / 127.5 - 1]
)
def test_other_arrays_are_refused(array):
    with pytest.raises(UserError, match="an image"):
        as_image(array)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_intrinsics_turn_with_the_image(tmp_path, orientation, suffix):
    # Red marks the principal point; green and blue lie one focal length along x and y.
    stored = np.zeros((10, 16, 3), dtype=np.uint8)
    stored[2, 3, 0] = stored[2, 3 + 7, 1] = stored[2 + 5, 3, 2] = 255
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    Image.fromarray(stored).save(path := tmp_path / f"a{suffix}", exif=exif)
    image, K = load_image_with_intrinsics({"image": path, "fx": 7, "fy": 5, "cx": 3, "cy": 2})
    red, green, blue = (np.argwhere(image[..., channel])[0, ::-1] for channel in range(3))
    assert K[:2, 2].tolist() == red.tolist()
    assert K.diagonal()[:2].tolist() == (abs(green - red) + abs(blue - red)).tolist()
    if orientation == 6:
        np.testing.assert_array_equal(image, np.rot90(stored, -1))


def test_unreadable_images_are_named(tmp_path, monkeypatch):
    noise = np.random.default_rng(0).integers(0, 255, (64, 64), dtype=np.uint8)
    Image.fromarray(noise).save(tmp_path / "big.jpg")
    Image.fromarray(noise[:32]).save(cut := tmp_path / "cut.jpg")
    cut.write_bytes(cut.read_bytes()[:-300])
    (tmp_path / "text.jpg").write_text("not found")
    monkeypatch.setattr(limits, "MAX_IMAGE_PIXELS", 4000)
    causes = {"big": "limit", "cut": "truncated", "text": "not an image", "gone": "no such file"}
    for name, cause in causes.items():
        with pytest.raises(UnreadableFrameError, match=f"{name}.jpg: .*{cause}"):
            load_reading({"image": tmp_path / f"{name}.jpg"}, "image")
    with pytest.raises(UnreadableFrameError, match=r"a\.bin has an empty `image` cell"):
        load_reading({"image": None, "lidar": "a.bin"}, "image")
