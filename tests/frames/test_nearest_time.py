import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.frames.nearest_time import nearest_time

TIMES = st.lists(st.integers(0, 30), unique=True)


@pytest.mark.parametrize(("ties", "sign"), [("earlier", 1), ("later", -1)])
@given(known=TIMES, wanted=TIMES, max_gap=st.integers(0, 5))
def test_it_equals_brute_force_to_the_nanosecond(ties, sign, known, wanted, max_gap):
    expected = []
    for time in wanted:
        near = [other for other in known if abs(other - time) <= max_gap]
        near.sort(key=lambda other: (abs(other - time), sign * other))
        expected.append(known.index(near[0]) if near else -1)
    known_ns, wanted_ns = (np.array(times, np.int64) + 17 * 10**17 for times in (known, wanted))
    assert nearest_time(known_ns, wanted_ns, max_gap, ties).tolist() == expected


def test_an_unknown_time_pairs_with_nothing():
    known, wanted = np.array([np.nan, 4, 2]), np.array([3, np.nan, 9])
    assert nearest_time(known, wanted, np.inf).tolist() == [2, -1, 1]
    assert nearest_time(known[:1], wanted, np.inf).tolist() == [-1, -1, -1]
