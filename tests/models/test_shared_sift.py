from unittest import mock

import cv2
import numpy as np
import pytest

from pit30m_retrieval.localization.refinement.views.features import RootSift
from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.models.encoder import build_encoder


def texture(seed):
    coarse = np.random.default_rng(seed).integers(256, size=(30, 41, 3), dtype=np.uint8)
    return cv2.resize(coarse, (203, 150), interpolation=cv2.INTER_CUBIC)


@pytest.mark.parametrize("longest_side", [1024, 128])
@pytest.mark.parametrize(("share_sift", "detections"), [(None, 2), (True, 1)])
def test_a_query_is_detected_once_if_sift_is_shared(longest_side, share_sift, detections):
    spec = {"encoder": "vlad", "longest_side": longest_side, "share_sift": share_sift}
    preprocess, extract = build_encoder(spec).preprocess, RootSift(None, longest_side)
    image = texture(0)
    alone = extract(image, None)
    extract(texture(1), None)
    with mock.patch.object(cv2, "SIFT", wraps=cv2.SIFT) as sift:
        assert preprocess(image).any()
        after = extract(image, None)
    assert sift.create.call_count == detections
    assert len(alone) > 50 and np.array_equal(alone.descriptors, after.descriptors)


def test_a_buffer_that_is_filled_again_gets_new_features():
    extract, buffer = RootSift(None, 1024), texture(0)
    assert len(extract(buffer, None))
    buffer[:] = 0
    assert not len(extract(buffer, None))


def test_an_encoder_from_before_the_setting_keeps_its_fingerprint():
    encoder = build_encoder({"encoder": "vlad"})
    today = fingerprint(encoder)
    del encoder.spec["share_sift"]
    assert fingerprint(encoder) == today
