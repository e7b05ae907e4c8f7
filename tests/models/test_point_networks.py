import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pit30m_retrieval.models.encoder import UnusableReadingError, build_encoder
from pit30m_retrieval.models.encoders.pcan import Group
from pit30m_retrieval.models.layers import point_groups
from pit30m_retrieval.models.preprocessing.point_sets import PointSet


def cloud(low, high, count, seed=0):
    xyz = np.random.default_rng(seed).uniform(low, high, (count, 3))
    return np.column_stack([xyz, np.zeros(count)]).astype(np.float32)


@pytest.mark.parametrize(
    ("encoder", "parameters"),
    [
        ("pointnet_max", 3_071_817),
        ("pointnetvlad", 19_784_393),
        ("pcan", 20_423_774),
        ("sparse_voxel", 1_055_713),
    ],
)
def test_parameter_counts_are_the_originals(encoder, parameters):
    if encoder == "sparse_voxel":
        pytest.importorskip("spconv")
    built = build_encoder({"encoder": encoder})
    assert sum(parameter.numel() for parameter in built.parameters()) == parameters


def test_a_sweep_loses_its_ground_and_keeps_its_scale():
    ground = cloud([-30, -30, -2], [30, 30, -1.98], 20_000)
    wall, beyond = cloud([-10, 8, -1], [10, 8.1, 4], 9000), cloud([50, 0, 0], [60, 5, 3], 500)
    points = PointSet()(np.vstack([ground, wall, beyond])).numpy()
    assert points.shape == (4096, 3)
    assert len(np.unique(points, axis=0)) == 4096
    assert KDTree(wall[:, :3]).query(points * 40)[0].max() < 1e-4


def test_thinning_evens_out_the_density():
    dense, sparse = cloud([2, 2, 0], [3, 3, 1], 20_000), cloud([-20, -20, 0], [0, 0, 5], 2000)
    points = PointSet(count=1024, ground_tolerance_m=None)(np.vstack([dense, sparse]))
    assert (points[:, 0] > 0).float().mean() < 0.05


def test_a_normalised_submap_passes_through():
    submap = cloud(-1, 1, 4096)
    points = PointSet()(submap).numpy()
    np.testing.assert_array_equal(np.unique(points, axis=0), np.unique(submap[:, :3], axis=0))


def test_a_sweep_of_ground_alone_is_refused():
    with pytest.raises(UnusableReadingError, match="only 0 of its 5000 points"):
        PointSet()(cloud([-20, -20, -2], [20, 20, -1.9], 5000))


def test_farthest_points_match_a_plain_loop():
    xyz = cloud(-1, 1, 200)[:, :3]
    expected = [0]
    for _ in range(11):
        expected.append(cdist(xyz, xyz[expected]).min(axis=1).argmax())
    assert point_groups.farthest_points(torch.from_numpy(xyz)[None], 12)[0].tolist() == expected


def test_balls_hold_the_first_points_in_the_radius():
    xyz = cloud(-1, 1, 300)[:, :3]
    found = point_groups.ball_neighbours(torch.tensor(cdist(xyz[:20], xyz))[None], 0.35, 8)[0]
    for row, inside in enumerate(KDTree(xyz).query_ball_point(xyz[:20], 0.35, return_sorted=True)):
        assert found[row].tolist() == (inside + inside[:1] * 8)[:8]


def test_interpolation_weighs_by_inverse_distance():
    features = torch.tensor([[[7.0], [14.0], [28.0], [1000.0]]])
    distances = torch.tensor([[[1.0], [2.0], [4.0], [5.0]]])
    assert point_groups.interpolate(features, distances).item() == pytest.approx(21 / 1.75)


def test_a_group_equals_one_layer_on_features_and_offsets():
    torch.manual_seed(0)
    group, xyz, features = (
        Group(5, 0.5, 4, (6, 7)).eval(),
        torch.rand(1, 30, 3),
        torch.rand(1, 30, 5),
    )
    centres = xyz[:, :3]
    gaps = torch.cdist(centres, xyz)
    members = point_groups.ball_neighbours(gaps, 0.5, 4)[0]
    joined = torch.cat([features[0, members], xyz[0, members] - centres[0, :, None]], dim=2)
    weight = torch.cat([group.from_features.weight, group.from_offset.weight], dim=1)
    first = group.norm((joined @ weight.T + group.from_features.bias).flatten(0, 1)).relu()
    expected = group.layers(first).view(3, 4, 7).amax(dim=1)
    torch.testing.assert_close(group(xyz, features, centres, gaps)[0], expected)
