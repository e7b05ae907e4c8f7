import numpy as np
import pytest

from pit30m_retrieval.simulation.city import City
from pit30m_retrieval.simulation.raycast import GROUND, MISS, Scene
from pit30m_retrieval.simulation.shapes import SHAPE, Form, shape


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@pytest.mark.parametrize(
    ("form", "origin", "direction", "range_m", "normal"),
    [
        (Form.BOX, (0, 0, 5), (1, 0, 0), 10, (-1, 0, 0)),
        (Form.BOX, (15, 9, 5), (0, -1, 0), 4, (0, 1, 0)),
        (Form.BOX, (6, 0, 2), (4, 0, 3), 5, (-1, 0, 0)),
        (Form.CYLINDER, (0, 3, 1), (1, 0, 0), 11, (-0.8, 0.6, 0)),
        (Form.CYLINDER, (14, 1, 12), (0, 0, -1), 2, (0, 0, 1)),
        (Form.ELLIPSOID, (0, 0, 8), (1, 0, 0), 11, (-0.8, 0, 0.6)),
    ],
)
def test_hits_worked_out_on_paper(form, origin, direction, range_m, normal):
    scene = Scene(np.array([shape((10, -5, 0), (20, 5, 10), form=form)], SHAPE))
    hits = scene.cast(np.array(origin), unit(np.array(direction)), 100)
    assert hits.shape[0] == 0
    assert hits.range_m[0] == pytest.approx(range_m)
    np.testing.assert_allclose(hits.normals[0], normal, atol=1e-9)


def test_ground_sky_and_greatest_range():
    scene = Scene(np.array([shape((10, -5, 0), (20, 5, 10))], SHAPE))
    hits = scene.cast(np.array([0, 0, 3]), unit(np.array([[-4, 0, -3], [0, 0, 1], [1, 0, 0]])), 9)
    assert hits.shape.tolist() == [GROUND, MISS, MISS]
    np.testing.assert_allclose(hits.points[0], (-4, 0, 0), atol=1e-12)


def test_boxes_agree_with_brute_force():
    boxes = City().shapes
    boxes = boxes[boxes["form"] == Form.BOX]
    rng = np.random.default_rng(0)
    origins = rng.uniform((-120, -120, 0.5), (190, 190, 35), (1000, 3))
    directions = unit(rng.normal(size=(1000, 3)) * (1, 1, 0.2))
    planes = (np.stack([boxes["low"], boxes["high"]])[:, :, None] - origins) / directions
    near, far = planes.min(axis=0).max(axis=-1), planes.max(axis=0).min(axis=-1)
    to_boxes = np.where((near > 0) & (near <= far), near, 300).min(axis=0)
    to_ground = np.where(directions[:, 2] < 0, -origins[:, 2] / directions[:, 2], 300)

    hits = Scene(boxes).cast(origins, directions, 300)
    assert (hits.shape >= 0).sum() > 200
    np.testing.assert_allclose(hits.range_m, np.minimum(to_boxes, to_ground).clip(max=300))


def test_the_grid_changes_no_hit():
    shapes, origin = City().shapes, np.array([20, -1.5, 1.9])
    directions = unit(np.random.default_rng(0).normal(size=(5000, 3)))
    gridded = Scene(shapes).cast(origin, directions, 300)
    one_cell = Scene(shapes, cell_m=1000).cast(origin, directions, 300)
    np.testing.assert_allclose(gridded.range_m, one_cell.range_m)
