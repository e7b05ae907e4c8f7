"""Thinning points to one a voxel."""

import numba
import numpy as np

_AXIS_BITS = 20
_HASH_FACTOR = 0x2545F4914F6CDD1D


@numba.njit(cache=True, nogil=True)
def label_voxels(points: np.ndarray, size_m: float, axes: int) -> tuple[np.ndarray, int]:
    """Each point's voxel, numbered as they first occur, and their count. Two axes give columns."""
    bits = int(np.log2(len(points) + 1)) + 2
    slots = np.full(1 << bits, -1, np.int32)
    keys, labels = np.empty(len(points), np.int64), np.empty(len(points), np.int32)
    count, last_key = 0, -1
    for point in range(len(points)):
        key = 0
        for axis in range(axes):
            cell = int(np.floor(points[point, axis] / np.float32(size_m)))
            key = key << _AXIS_BITS | cell & (1 << _AXIS_BITS) - 1
        if key == last_key:  # a sweep's points come in runs
            labels[point] = labels[point - 1]
            continue
        last_key = key
        slot = (key * _HASH_FACTOR >> 64 - bits) & len(slots) - 1
        while slots[slot] >= 0 and keys[slots[slot]] != key:
            slot = (slot + 1) & len(slots) - 1
        if slots[slot] < 0:
            slots[slot], keys[count] = count, key
            count += 1
        labels[point] = slots[slot]
    return labels, count


@numba.njit(cache=True, nogil=True)
def means_by_label(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    means, members = np.zeros((count, values.shape[1]), np.float32), np.zeros(count, np.float32)
    for point, label in enumerate(labels):
        members[label] += 1
        for axis in range(values.shape[1]):
            means[label, axis] += (values[point, axis] - means[label, axis]) / members[label]
    return means


def thin(points: np.ndarray, size_m: float, axes: int = 3) -> np.ndarray:
    """The mean of the (N, D) points in each voxel, or column."""
    points = np.ascontiguousarray(points, dtype=np.float32)
    return means_by_label(points, *label_voxels(points, size_m, axes))


def thin_to(points: np.ndarray, count: int, size_m: float) -> np.ndarray:
    """At most `count` points, from voxels that grow from `size_m` as far as they must."""
    thinned = points
    while len(thinned) > count:
        size_m *= max(1.1, (len(thinned) / count) ** 0.6)
        thinned = thin(points, size_m)
    return thinned


def first_in_each_voxel(points: np.ndarray, size_m: float) -> np.ndarray:
    return points[first_rows(points, size_m)]


def first_rows(points: np.ndarray, size_m: float) -> np.ndarray:
    """The ascending rows of the points that are the first in their voxel."""
    labels, count = label_voxels(np.ascontiguousarray(points, dtype=np.float32), size_m, 3)
    return np.searchsorted(np.maximum.accumulate(labels), np.arange(count))
