from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table_io import make_table

MOMENT = datetime(2024, 3, 14, 15, 9, 26, tzinfo=UTC)
MOMENT_NS = 1_710_428_966 * 10**9


def times_ns(cells, name="timestamp"):
    return make_table({name: cells}, "drive").columns["timestamp_ns"].to_pylist()


@pytest.mark.parametrize(
    "cell",
    [
        *(1710428966, 1710428966.0, "1710428966000", "1710428966000000", "1.710428966e+09"),
        *(MOMENT, "2024-03-14T15:09:26Z", "2024-03-14 15:09:26", "2024-03-14T16:09:26+01:00"),
        *("14.03.2024 15:09:26", "14/03/2024 15:09:26", "3/14/24 3:09:26 PM", "20240314150926"),
        *("2024/03/14 15:09:26", "2024:03:14 15:09:26", "14 Mar 2024 16:09:26 GMT+1"),
    ],
)
def test_spellings_of_one_moment(cell):
    assert times_ns([None, cell]) == [None, MOMENT_NS]


def test_nanoseconds_of_dates_survive():
    assert times_ns(["14.03.2024 15:09:26,000000001"]) == [MOMENT_NS + 1]
    assert times_ns(np.array([MOMENT_NS + 1], "datetime64[ns]")) == [MOMENT_NS + 1]


def test_one_clear_date_settles_the_order_for_all():
    day_ns = 86_400 * 10**9
    assert times_ns(["01/02/1970", "13/01/1970"]) == [31 * day_ns, 12 * day_ns]
    assert times_ns(["01/02/1970", "01/13/1970"]) == [day_ns, 12 * day_ns]


def test_seconds_of_the_day_are_not_taken_for_days():
    assert times_ns([45365.1, 45365.2]) == [45_365_100_000_000, 45_365_200_000_000]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_a_duration_carries_its_unit(unit):
    elapsed = np.array([0, 1, 2], "timedelta64[s]").astype(f"timedelta64[{unit}]")
    assert times_ns(elapsed) == times_ns(elapsed, "timestamp_ms") == [0, 10**9, 2 * 10**9]
    assert make_table({"exposure": elapsed}, "drive").row(2) == {"exposure": 2}


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["00:01.5", None, "00:02", "61:00,25", "1:01:01"], [1.5, None, 2, 3660.25, 3661]),
        (["00:10", "45:00"], [10, 2700]),
        (["25:00:00", "-00:00:01.5"], [90_000, -1.5]),
        (["0 days 00:00:01.500000", "-1 days +23:59:59"], [1.5, -1]),
        (["1970-01-01 00:01.5"], [90]),  # beside a date, ISO 8601's fraction of a minute
    ],
)
def test_stopwatch_times(cells, seconds):
    assert times_ns(cells) == [None if each is None else each * 10**9 for each in seconds]


@given(st.timedeltas(timedelta(days=-99), timedelta(days=99)))
def test_pythons_durations_as_values_and_as_text(elapsed):
    expected = [elapsed // timedelta(microseconds=1) * 1000]
    assert times_ns([elapsed]) == times_ns([str(elapsed)]) == expected


def test_hours_and_minutes_are_a_guess_that_is_shown(caplog):
    assert times_ns(["01:30"]) == [5400 * 10**9]
    assert "write 00:01:30 for minutes and seconds" in caplog.text


def test_small_and_negative_seconds():
    assert times_ns([0.0, 0.1, -2.5, 1e-30]) == [0, 10**8, -25 * 10**8, 0]


@given(st.integers(10**18, 9 * 10**18))
def test_19_digits_are_exact(time_ns):
    assert times_ns([str(time_ns)]) == times_ns([str(time_ns)], "timestamp_ns") == [time_ns]
    assert times_ns([f"{time_ns // 10**9}.{time_ns % 10**9:09}"]) == [time_ns]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024 10:00"], "row 1: .*either way round"),
        (["13/01/2024", "01/13/2024"], "row 2: .*day first"),
        (["1.71043E+18"], "spreadsheet has rounded"),
        (["1710428966", "1710428966000"], "row 1: .*one unit"),
        (["2024-03-14", "noon"], "row 2: .*no clear time"),
        (["2024-03-14 10:00 CST"], "no clear time"),
        (["12.5", "later"], "row 2: .*not a number"),
        (["45365.500011574", "45365.625023148"], "count of days"),
        (["59:59.9", "00:00.0"], "row 2: .*hours are lost"),
        (["1e30"], "outside the years"),
    ],
)
def test_unclear_times_are_refused(cells, message):
    with pytest.raises(UserError, match=message):
        times_ns(cells)
