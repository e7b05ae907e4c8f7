"""What the names of scans tell: their times, or their rows in a list of poses."""

import logging
import re
from decimal import Decimal
from pathlib import Path

import numpy as np

from pit30m_retrieval.errors import UserError

log = logging.getLogger(__name__)

_TIME_IN_NAME = re.compile(r"(?<!\d)(\d{10}|\d{13}|\d{16}|\d{19})(?:([._])(\d{1,9}))?(?!\d)")
_NUMBER_IN_NAME = re.compile(r"\D*(\d+)\D*")
# A SLAM system that is stopped has written its last scans but not their poses, or the reverse.
_UNFINISHED_SHARE = 0.01


def times_in_names(files: list[str]) -> np.ndarray | None:
    """Unix times in s, ms, us or ns. Frame numbers padded to ten digits start with a zero."""
    times_ns = []
    for file in files:
        if not (time := _TIME_IN_NAME.search(file)) or not time[1].startswith("1"):
            return None
        whole, mark, fraction = time.groups("")
        # After an underscore come nanoseconds, which some tools do not pad.
        fraction = fraction.rjust(9, "0") if mark == "_" else fraction
        fraction = fraction if len(whole) == 10 else ""
        times_ns.append(int(Decimal(f"{whole}.{fraction}").scaleb(19 - len(whole))))
    return np.array(times_ns, dtype=np.int64)


def with_rows(files: list[str], count: int, path: Path) -> tuple[list[str], np.ndarray]:
    """The scans that have one of the `count` rows of `path`, and these rows.

    If the counts differ, the scans' numbers must show which row belongs to which.
    """
    if len(files) == count:
        return files, np.arange(count)
    numbers = [int(found[1]) for file in files if (found := _NUMBER_IN_NAME.fullmatch(file))]
    if len(set(numbers)) == len(files):
        if numbers == list(range(1, len(files) + 1)) and len(files) > count:
            numbers = list(range(len(files)))
        surplus = numbers[-1] + 1 - count
        if numbers[0] == 0 and abs(surplus) <= max(1, _UNFINISHED_SHARE * count):
            rows = np.array([number for number in numbers if number < count])
            if surplus:
                unpaired = "scans from " + files[len(rows)] if surplus > 0 else "last rows"
                log.warning(
                    f"{path} has {count:,} rows for {len(files):,} scans; they are paired from "
                    f"the start, and the {unpaired} are left out"
                )
            return files[: len(rows)], rows
    raise UserError(
        f"{path} has {count:,} rows for {len(files):,} scans; give it one for each, or give the "
        "poses times and name the scans by theirs"
    )
