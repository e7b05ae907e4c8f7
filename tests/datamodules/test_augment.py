import numpy as np
import pytest

from pit30m_retrieval.datamodules.augment import Augmentation

POINTS = np.random.default_rng(0).uniform(-20, 20, (500, 4)).astype(np.float32)
IMAGE = np.random.default_rng(0).integers(256, size=(20, 30, 3), dtype=np.uint8)
POINTS.flags.writeable = IMAGE.flags.writeable = False


@pytest.mark.parametrize(
    ("reading", "sensor", "mirrored"),
    [(POINTS, "lidar", POINTS * [1, -1, 1, 1]), (IMAGE, "image", IMAGE[:, ::-1])],
)
def test_nothing_changes_by_default_and_a_tuple_is_mirrored_as_one(reading, sensor, mirrored):
    np.testing.assert_array_equal(Augmentation().apply(reading, sensor, 1, 2), reading)
    flips = []
    for tuple_seed in range(20):
        one, other = (
            Augmentation(mirror=True).apply(reading, sensor, tuple_seed, s) for s in (0, 1)
        )
        flips.append(np.array_equal(one, mirrored))
        assert np.array_equal(one, other) and (flips[-1] or np.array_equal(one, reading))
    assert 4 < sum(flips) < 16


def test_a_sweep_moves_rigidly_and_within_the_limits():
    probe = np.float32([[0, 0, 1, 0.5], [10, 0, 2, 0.25]])
    augmentation = Augmentation(yaw_deg=10, shift_m=0.5)
    moved = np.array([augmentation.apply(probe, "lidar", 0, seed) for seed in range(100)])
    east, north = (moved[:, 1, :2] - moved[:, 0, :2]).T
    assert (moved[..., 2:] == probe[:, 2:]).all() and 0.45 < abs(moved[:, 0, :2]).max() <= 0.5
    np.testing.assert_allclose(np.hypot(east, north), 10, atol=1e-5)
    assert 9 < abs(np.degrees(np.arctan2(north, east))).max() <= 10


@pytest.mark.parametrize("settings", [{"drop_share": 0.5}, {"blind_sector_deg": 180}])
def test_thinning_drops_up_to_its_share_and_never_all(settings):
    thin = Augmentation(**settings).apply
    assert 0.4 < min(len(thin(POINTS, "lidar", 0, seed)) for seed in range(30)) / 500 < 0.65
    assert all(len(thin(POINTS[:1], "lidar", 0, seed)) for seed in range(30))


def test_images_are_cropped_within_the_limit_and_recoloured_in_order():
    crop = Augmentation(crop_share=0.5).apply
    widths = [crop(IMAGE, "image", 0, seed).shape[1] for seed in range(30)]
    assert 15 <= min(widths) < 20 and max(widths) <= 30
    ramp = np.arange(256, dtype=np.uint8)[None, :, None].repeat(3, axis=2)
    recoloured = Augmentation(colour=0.5).apply(ramp, "image", 0, 0)
    assert (recoloured != ramp).any() and (np.diff(recoloured.astype(int), axis=1) >= 0).all()
