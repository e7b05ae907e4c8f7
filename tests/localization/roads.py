"""Synthetic maps whose descriptors change smoothly along the road, and drives on them."""

import numpy as np
import pyarrow as pa
from scipy.ndimage import gaussian_filter1d

from pit30m_retrieval import Database, Localizer
from pit30m_retrieval.database.segment_writer import SegmentWriter
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.retrieval import SearchSettings

ORIGIN = np.array([585_000.0, 4_480_000.0])


def looks(count, seed=0):
    values = np.random.default_rng(seed).standard_normal((count, 64))
    values = gaussian_filter1d(values, 1.0, axis=0)
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def seen(descriptors, noise, seed=1):
    return descriptors + np.random.default_rng(seed).normal(0, noise / 8, descriptors.shape)


def winding(count, spacing_m):
    heading = np.cumsum(0.3 * np.sin(np.arange(count) / 5))
    return ORIGIN + spacing_m * np.cumsum(np.c_[np.cos(heading), np.sin(heading)], axis=0)


def map_of(path, descriptors, xy, trips=None, **search):
    trips = ["one"] * len(xy) if trips is None else trips
    frames = FrameTable(pa.table({"x": xy[:, 0], "y": xy[:, 1], "trip": trips}))
    with SegmentWriter(path, frames, encoder=None, dtype="float32") as writer:
        writer.add_array(descriptors)
        return Localizer(writer.finish_as(Database), None, SearchSettings(**search))


def ask(localizer, descriptors, gps_xy=None):
    gps_xy = np.zeros((len(descriptors), 2)) if gps_xy is None else gps_xy
    queries = FrameTable(pa.table({"gps_x": gps_xy[:, 0], "gps_y": gps_xy[:, 1]}))
    embedded = [(np.arange(len(descriptors)), descriptors)]
    return localizer.localize_frames(queries, LoaderSettings(), embedded, with_hypotheses=True)
