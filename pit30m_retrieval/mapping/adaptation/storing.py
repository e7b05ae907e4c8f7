"""From the embedded views of an export to the descriptors that its map stores."""

import logging
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.storage.parts import Piece
from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.datamodules.encoding import ViewPlan
from pit30m_retrieval.datamodules.views.source import ViewSettings, ViewSource
from pit30m_retrieval.frames.table import FrameTable, Sensor
from pit30m_retrieval.mapping.adaptation.places import Adaptation, EmbeddedViews, fit_adaptation

log = logging.getLogger(__name__)

ADAPTATION_FILE = "adaptation.npz"
_VIEWS_PER_FRAME = 16  # chosen on London's val split
# An encoder that was not trained for them makes little of narrow or distant views.
_MILD = ViewSettings(plain_share=0, far_share=0, narrow_share=0.1, merged_share=0.25)


def is_adapted(database: Database) -> bool:
    return database.attachment(ADAPTATION_FILE) is not None


def plan_views(
    frames: FrameTable, sensor: Sensor, adapt: bool, seed: int, base: Database | None
) -> ViewPlan | None:
    """Appended frames follow the map, as the two kinds of descriptor cannot be compared."""
    if base is not None:
        if adapt and not is_adapted(base):
            log.warning("%s has plain descriptors, so the new frames get plain ones too", base.path)
        adapt = is_adapted(base)
    return ViewPlan(ViewSource(frames, sensor, _MILD), _VIEWS_PER_FRAME, seed) if adapt else None


def add_adapted(
    writer: DatabaseWriter,
    read_pieces: Callable[[], Iterator[Piece]],
    plan: ViewPlan,
    base: Database | None,
    scratch: Path,
) -> None:
    """Give the writer adapted descriptors; or the frames' own, where adapting shows no gain."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        views, readable = _gather(read_pieces(), plan, Path(folder, "views"))
        if views is None:
            adaptation = None
        elif base is not None and (saved := base.attachment(ADAPTATION_FILE)):
            adaptation = Adaptation.load(saved).extended(views, plan.seed)
        else:
            adaptation = fit_adaptation(views, plan.seed)
        if views is not None and adaptation is not None:
            adaptation.save(writer.attach(ADAPTATION_FILE))
            _add_in_order(writer, adaptation.descriptors(views), readable)
            return
    log.warning("adapting gains nothing on this map's own held-out frames, so it stays plain")
    for mask, packed in read_pieces():
        writer.add(plan.unpack(packed)[0][:, 0] if len(packed) else packed, skip=~mask)


def _gather(
    pieces: Iterator[Piece], plan: ViewPlan, path: Path
) -> tuple[EmbeddedViews | None, np.ndarray]:
    """The views of the readable frames, mapped from one file, and the mask of those frames."""
    masks, offsets, size = [], [], 0
    with path.open("wb") as file:
        for mask, packed in pieces:
            masks.append(mask)
            if len(packed):
                descriptors, moved = plan.unpack(packed)
                file.write(descriptors.astype(np.float16).tobytes())
                offsets.append(moved.copy())
                size = descriptors.shape[2]
    readable, frames = np.concatenate(masks), plan.source.frames
    if not offsets:
        return None, readable
    xy = frames.xy[readable, None] + np.concatenate(offsets)
    stored = np.memmap(path, np.float16, "r", shape=(len(xy), plan.count, size))
    return EmbeddedViews(stored, xy, frames.yaw_rad[readable]), readable


def _add_in_order(
    writer: DatabaseWriter, batches: Iterator[np.ndarray], readable: np.ndarray
) -> None:
    ends = np.r_[np.flatnonzero(readable)[1:], len(readable)]  # with the skipped frames after each
    count = 0
    for descriptors in batches:
        count += len(descriptors)
        writer.add(descriptors, skip=~readable[writer.rows_done : ends[count - 1]])
