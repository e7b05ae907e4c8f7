"""Views as queries with known answers, in files that any job can read."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
from PIL import Image

from pit30m_retrieval.datamodules.views.source import ViewSource
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import UnreadableFrameError
from pit30m_retrieval.frames.table import QUATERNION, FrameTable
from pit30m_retrieval.geometry.poses import quaternions_from_rotations


def write_views(source: ViewSource, rows: np.ndarray, folder: Path, seed: int = 0) -> FrameTable:
    """One view of each of these rows that can be read. The column `frame` says which it was."""
    folder.mkdir(parents=True, exist_ok=True)
    files, poses, shown = [], [], []
    for number, row in enumerate(rows.tolist()):
        with suppress(UnreadableFrameError):
            view = source.draw(row, np.random.default_rng([seed, number, row]))
            if source.sensor == "image":
                Image.fromarray(view.reading).save(path := folder / f"{number}.jpg", quality=95)
            else:
                np.save(path := folder / f"{number}.npy", view.reading)
            files.append(str(path.absolute()))
            poses.append(view.T_world_sensor)
            shown.append(row)
    if not files:
        raise UserError(f"none of {len(rows)} frames drawn from {source.frames.source} can be read")
    T_world_sensor = np.stack(poses)
    numbers = np.hstack(
        [T_world_sensor[:, :3, 3], quaternions_from_rotations(T_world_sensor[:, :3, :3])]
    )
    columns = {
        name: pa.array(values, mask=np.isnan(values))
        for name, values in zip(("x", "y", "z", *QUATERNION), numbers.T, strict=True)
    }
    table = pa.table({source.sensor: files, **columns, "frame": shown})
    return FrameTable(table, f"views of {source.frames.source}", source.frames.crs)
