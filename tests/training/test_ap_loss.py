import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.training.loss import Tuples, build_loss


def loss_of(cosines, labels, **settings):
    """One anchor's loss and its slope by each cosine. A label is 1, -1, or 0 for neither."""
    cosines, labels = torch.tensor(cosines, requires_grad=True), torch.tensor(labels)
    others = torch.stack([cosines, torch.zeros_like(cosines)], dim=1)
    descriptors = torch.cat([torch.tensor([[1.0, 0.0]]), others])
    is_positive, is_negative = torch.zeros(2, len(descriptors), len(descriptors), dtype=torch.bool)
    is_positive[0, 1:], is_negative[0, 1:] = labels > 0, labels < 0
    terms = build_loss({"name": "ap", **settings})(
        Tuples(descriptors[None], 1, 0, is_positive, is_negative)
    )
    terms.sum().backward()
    return terms.sum().item(), cosines.grad


def test_a_value_worked_by_hand():
    # The bins at 1, 0.5 and 0 hold 0.5, 0.5 and 0 of the positive, and 0.8, 0.2 and 1 negatives.
    loss, slopes = loss_of([0.75, 0.9, -0.3, 1.0], [1, -1, -1, 0], bins=3, min_cosine=0)
    assert loss == pytest.approx(1 - (0.5 * 0.75 / 1.15 + 0.5 * 1.25 / 2.15))
    assert slopes.sign().tolist() == [-1, 1, 0, 0]


def test_a_lone_positive_is_pulled_up_wherever_it_lies_in_its_bin():
    negatives = np.linspace(-1, 1, 40).tolist()
    for cosine in np.linspace(-0.9, 0.9, 23).tolist():
        assert loss_of([cosine, *negatives], [1] + [-1] * 40)[1][0] < 0


@given(st.integers(0, 2**32))
def test_with_a_bin_for_each_frame_it_is_one_minus_the_exact_average_precision(seed):
    rng = np.random.default_rng(seed)
    cosines = rng.permutation(np.linspace(-1, 1, 21))[:12]
    labels = np.r_[1, -1, rng.choice([1, -1], 10)]
    ranks = np.flatnonzero(labels[np.argsort(-cosines)] > 0) + 1
    exact = np.mean(np.arange(1, len(ranks) + 1) / ranks)
    loss, slopes = loss_of(cosines.tolist(), labels, bins=21)
    assert loss == pytest.approx(1 - exact, abs=1e-4) and slopes.isfinite().all()
