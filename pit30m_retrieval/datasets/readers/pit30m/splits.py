"""The paper's split by trip, and the official one by area."""

import hashlib
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np
import pyarrow as pa

from pit30m_retrieval.datasets.readers.pit30m.layout import PARTITIONS

Size = Literal["tiny", "mid", "full"]

_SPLITS = ("train", "val", "test")
_PAPER_TRIPS = {"train": 941, "val": 134, "test": 268}
_SIZE_VALUES = {"tiny": (0,), "mid": (1, 2)}  # as the devkit selects them


def shuffled(names: Collection[str], seed: int) -> list[str]:
    """An order that no library's version changes, and that other logs do not disturb."""
    return sorted(names, key=lambda name: hashlib.sha256(f"{seed} {name}".encode()).digest())


def split_trips(names: Sequence[str], usable: Collection[str], seed: int) -> dict[str, str]:
    """Each trip's split, in the paper's proportions.

    Logs without usable frames take part, so that all sensors get the same split. Only if that
    would leave a split of a small copy empty are they passed over.
    """
    splits = _deal(names, seed)
    return splits if {splits[name] for name in usable} == set(_SPLITS) else _deal(usable, seed)


def _deal(names: Collection[str], seed: int) -> dict[str, str]:
    splits: list[str] = []
    for split in ("test", "val"):
        share = _PAPER_TRIPS[split] / sum(_PAPER_TRIPS.values())
        if len(names) - len(splits) > 1:
            splits += [split] * max(round(share * len(names)), 1)
    splits += ["train"] * (len(names) - len(splits))
    return dict(zip(shuffled(names, seed), splits, strict=True))


def draw_queries(times_ns: list[np.ndarray], count: int, seed: int) -> list[np.ndarray]:
    """For each log of one split, the mask of its share of `count` random frames."""
    lots = _scramble(np.concatenate(times_ns).astype(np.uint64) + np.uint64(seed))
    drawn = np.zeros(len(lots), dtype=bool)
    drawn[np.argsort(lots, kind="stable")[:count]] = True
    return np.split(drawn, np.cumsum([*map(len, times_ns)])[:-1])


def _scramble(values: np.ndarray) -> np.ndarray:
    """SplitMix64's mixing step, so that a seed draws the same frames in every NumPy."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(factor)
    return values ^ (values >> np.uint64(31))


def by_area(columns: pa.Table, size: Size) -> pa.Table:
    """One log's frames inside the official partitions, with their `split` and `role`."""
    thinned, area, is_map, sizes = (columns[kind].to_numpy() for kind in PARTITIONS)
    keep = (thinned == 1) & np.isin(area, (0, 1, 2)) & np.isin(is_map, (0, 1))
    if size != "full":
        keep &= np.isin(sizes, _SIZE_VALUES[size])
    return (
        columns.drop_columns(list(PARTITIONS))
        .filter(keep)
        .append_column("split", pa.array(_SPLITS).take(area[keep].astype(int)))
        .append_column("role", pa.array(["query", "map"]).take(is_map[keep].astype(int)))
    )
