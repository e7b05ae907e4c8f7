import cv2
import numpy as np
import pytest
import torch

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.models.encoders.hdc import position_codes

ORB = {"encoder": "orb_bow", "keypoints": 60, "branches": 3, "levels": 2}
HDC = {"encoder": "hdc", "backbone": "resnet10", "stages": 1, "image_size": [32, 32]}


def test_the_bag_equals_a_walk_down_the_tree_by_opencvs_hamming_distance():
    encoder, rng = new_encoder(ORB, 0), np.random.default_rng(0)
    images = rng.integers(0, 256, (4, 90, 120, 3), dtype=np.uint8)
    images[3, :, 26:] = 0  # few keypoints, and so padding
    inputs = torch.stack([encoder.preprocess(image) for image in images])
    assert 0 < (inputs[3, :, 0] != 0).sum() < 60
    encoder.fit_start(lambda count: iter([inputs]))
    tree, counts = np.packbits(encoder.children_of > 0, axis=2), np.zeros((4, 9))
    for frame, features in enumerate(inputs):
        for bits in np.packbits(features[features[:, 0] != 0] > 0, axis=1):
            first = np.argmin([cv2.norm(bits, word, cv2.NORM_HAMMING) for word in tree[0]])
            second = np.argmin([cv2.norm(bits, word, cv2.NORM_HAMMING) for word in tree[1 + first]])
            counts[frame, 3 * first + second] += 1
    weighted = counts * np.log(5 / (counts > 0).sum(axis=0))
    expected = np.sqrt(weighted / weighted.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(encoder.embed(inputs), expected, atol=1e-6)


def test_the_words_are_the_patterns_behind_noisy_features():
    rng = np.random.default_rng(0)
    patterns = rng.choice([-1, 1], (2, 256))
    noisy = patterns[np.arange(60) % 2] * rng.choice([-1, 1], (60, 256), p=[0.1, 0.9])
    encoder = new_encoder(ORB | {"branches": 2, "levels": 1}, 0)
    encoder.fit_start(lambda count: iter([torch.tensor(noisy[None], dtype=torch.int8)]))
    assert sorted(encoder.children_of[0].tolist()) == sorted(patterns.tolist())


@pytest.mark.parametrize("shape", [(1, 500, 3), (100, 100, 3)])
def test_frames_without_keypoints_give_no_vocabulary(shape):
    encoder = new_encoder(ORB, 0)
    inputs = encoder.preprocess(np.zeros(shape, np.uint8))[None]
    with pytest.raises(UserError, match="no ORB keypoints"):
        encoder.fit_start(lambda count: iter([inputs]))


def test_a_position_code_is_spliced_from_the_anchors_beside_it():
    anchors = torch.arange(3.0)[:, None].expand(3, 4)
    expected = [[0, 0, 0, 1], [0, 1, 1, 1], [1, 1, 1, 2], [1, 2, 2, 2]]
    assert position_codes(anchors, 4).tolist() == expected


def test_hdc_is_the_sum_of_the_strongest_features_bound_to_their_places():
    encoder = new_encoder(HDC | {"weights": None, "features": 9, "descriptor_size": 128}, 0)
    maps = torch.randn(1, 64, 3, 5, generator=torch.Generator().manual_seed(0))
    cells = sorted(np.ndindex(3, 5), key=lambda cell: -maps[0, :, *cell].norm())[:9]
    projected = torch.stack([maps[0, :, *cell] / maps[0, :, *cell].norm() for cell in cells])
    projected = projected @ encoder.projection
    standardised = (projected - projected.mean(dim=0)) / projected.std(dim=0)
    rows, columns = (
        position_codes(encoder.row_anchors, 3),
        position_codes(encoder.column_anchors, 5),
    )
    total = sum(one * rows[y] * columns[x] for one, (y, x) in zip(standardised, cells, strict=True))
    torch.testing.assert_close(encoder.aggregate(maps)[0], total / total.norm())
    assert not encoder.learns
