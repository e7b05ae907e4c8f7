import numpy as np
import pytest
from scipy.special import expit

from pit30m_retrieval.localization.evidence.probability import (
    Logistic,
    calibration_error,
    reliability_bins,
)


def test_the_probability_is_the_logistic_of_the_weighted_features():
    model = Logistic(-1.0, {"a": 2.0, "b": -0.5})
    assert model.probability({"a": 1, "b": 2, "unused": 9}) == 0.5
    found = model.probability({"a": [0.5 + np.log(3) / 2, np.nan], "b": [0, 0]})
    assert found.tolist() == pytest.approx([0.75, 0])


def test_fitting_recovers_the_model_that_drew_the_labels():
    rng = np.random.default_rng(0)
    a, b = rng.normal(5, 1, 20_000), rng.normal(0, 100, 20_000)
    model = Logistic.fit({"a": a, "b": b}, rng.random(20_000) < expit(-9 + 2 * a - 0.01 * b))
    assert [model.bias, *model.weights.values()] == pytest.approx([-9, 2, -0.01], rel=0.05)


def test_a_sample_weight_counts_as_repeats():
    model = Logistic.fit({"a": [1, 1]}, [True, False], sample_weight=[3, 1])
    assert model.probability({"a": 1}) == pytest.approx(0.75, abs=1e-4)


def test_the_calibration_error_weighs_each_bin_by_its_answers():
    stated, right = [0.2, 0.9, 1.0, 0.95], [False, True, True, False]
    counts, mean, share = reliability_bins(stated, right)
    assert counts.tolist() == [1, 3]
    assert [*mean, *share] == pytest.approx([0.2, 0.95, 0, 2 / 3])
    assert calibration_error(stated, right) == pytest.approx((0.2 + 3 * (0.95 - 2 / 3)) / 4)
    assert np.isnan(calibration_error([], []))
