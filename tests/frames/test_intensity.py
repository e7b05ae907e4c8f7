import numpy as np
import pytest

from pit30m_retrieval.frames.intensity import points_for_map, scaled_for_map, with_recording_scales
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.table_io import make_table


@pytest.fixture
def recording(tmp_path):
    """Sweeps of a wall with the intensity `usual`, and of one sign with each of `brightest`."""

    def save(usual, brightest, **columns):
        files = []
        for wall, sign in np.broadcast(usual, brightest):
            points = np.tile([1.0, 2, 3, wall], (200, 1))
            points[-1, 3] = sign
            files.append(tmp_path / f"{wall}-{sign}.npy")
            np.save(files[-1], points)
        return make_table({"lidar": files, **columns}, "sweeps")

    return save


def walls(table):
    return [load_reading(table.row(row), "lidar")[0, 3] for row in range(len(table))]


@pytest.mark.parametrize(
    ("usual", "brightest", "expected"),
    [
        (0.05, [0.9, 2, 3], 0.05),
        (51, [200, 255, 300], 0.2),
        (131.07, [200, 900, 3000], 0.002),
        (1310.7, [2000, 3000, 4000], 0.02),
    ],
)
def test_a_bright_sign_does_not_darken_the_wall(recording, usual, brightest, expected):
    table = with_recording_scales(recording(usual, brightest))
    assert walls(table) == pytest.approx([expected] * 3)


@pytest.mark.parametrize("column", [{"trip": ["a", "b"]}, {"role": ["map", "query"]}])
def test_each_recording_has_its_own_scale(recording, column):
    table = with_recording_scales(recording([0.2, 51], [1, 255], **column))
    assert walls(table) == pytest.approx([0.2, 0.2])


def test_two_sensors_in_one_recording_are_pointed_out(recording, caplog):
    with_recording_scales(recording([0.2, 51], [1, 255]))
    assert "two sensors" in caplog.text


def test_queries_take_the_scale_of_the_map_if_they_fit_it(recording):
    stated = with_recording_scales(recording(100, [400], intensity_max=[500]))
    assert walls(stated) == pytest.approx([0.2])
    assert walls(scaled_for_map(recording(100, [120, 900]), stated)) == pytest.approx([0.2] * 2)
    assert walls(scaled_for_map(recording(0.2, [0.9]), stated)) == pytest.approx([0.2])
    assert walls(scaled_for_map(recording(13107, [20_000]), stated)) == pytest.approx([0.2])


def test_a_map_of_the_first_release_has_each_query_scaled_alone(recording):
    old_map, queries = recording(51, [200]), with_recording_scales(recording(51, [255, 300]))
    assert walls(scaled_for_map(queries, old_map)) == pytest.approx([51 / 255, 51 / 65535])


def test_missing_files_and_intensities_leave_the_table_as_it_is(recording, tmp_path):
    for table in (recording(0, [0]), make_table({"lidar": [tmp_path / "gone.pcd"]}, "gone")):
        assert with_recording_scales(table).columns.equals(table.columns)


@pytest.mark.parametrize(
    ("intensities", "map_scale", "expected"),
    [([51, 300], 255, 0.2), ([0.2, 1], 255, 0.2), ([51, 300], None, 51 / 65535)],
    ids=["raw", "already scaled", "first release"],
)
def test_one_query_from_memory(intensities, map_scale, expected):
    points = [[1, 2, 3, intensity] for intensity in intensities]
    assert points_for_map(points, map_scale)[0, 3] == pytest.approx(expected)
