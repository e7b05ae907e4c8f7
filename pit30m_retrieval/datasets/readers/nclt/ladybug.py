"""NCLT's cameras, which lie on their side and whose distortion is given pixel by pixel."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from pit30m_retrieval.datasets.common.calibration import parse_numbers, pinhole_of, read_small_text
from pit30m_retrieval.datasets.common.folders import find_near
from pit30m_retrieval.datasets.common.prepared import encode_png, prepared_folder, save_frame
from pit30m_retrieval.datasets.common.trips import poses_from_euler
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import UnreadableFrameError, load_reading
from pit30m_retrieval.frames.parsing.number_rows import parse_number_rows, read_content
from pit30m_retrieval.frames.sensors.images import upright_intrinsics
from pit30m_retrieval.frames.table import INTRINSICS, FrameTable
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw
from pit30m_retrieval.progress import progress

_BODY_TO_RIG = (0.035, 0.002, -1.23, -179.93, -0.23, 0.50)  # metres and degrees
_QUARTER_TURN_CLOCKWISE = 6  # as an EXIF orientation


@dataclass(frozen=True)
class LadybugCamera:
    map_file: Path
    matrix: np.ndarray  # of the undistorted image on its side
    T_body_upright: np.ndarray

    @classmethod
    def find(cls, session: Path, number: int) -> "LadybugCamera":
        names = (f"U2D_Cam{number}_*.txt", f"K_cam{number}.csv", f"x_lb3_c{number}.csv")
        paths = []
        for name in names:
            if not (path := find_near(session, name)):
                raise UserError(f"there is no {name} near {session}; download the calibration")
            paths.append(path)
        matrix = parse_numbers(read_small_text(paths[1]), 9, "it", paths[1]).reshape(3, 3)
        mount = parse_numbers(read_small_text(paths[2]), 6, "it", paths[2])
        T_body_rig, T_rig_camera = poses_from_euler(np.array([_BODY_TO_RIG, mount]), degrees=True)
        T_camera_upright = make_pose(rotation_from_yaw(-np.pi / 2), np.zeros(3))
        return cls(paths[0], matrix, T_body_rig @ T_rig_camera @ T_camera_upright)

    def with_upright_images(self, table: FrameTable) -> FrameTable:
        """The table with undistorted, upright copies of its images, made where they are missing."""
        import cv2

        source_xy = np.rot90(self._read_map(), -1).copy()
        folder = prepared_folder([self.map_file])
        files = []
        for file in progress(table.columns["image"].to_pylist(), "Undistorting"):
            target = folder / f"{Path(file).stem}.png"
            if not target.exists():
                try:
                    image = load_reading({"image": file}, "image")
                except UnreadableFrameError:
                    files.append(file)  # the loader reports or skips it, as the user has chosen
                    continue
                upright = cv2.remap(image, source_xy[..., 0], source_xy[..., 1], cv2.INTER_LINEAR)
                save_frame(target, encode_png(upright[..., ::-1]))
            files.append(target.as_posix())
        position = table.columns.column_names.index("image")
        columns = table.columns.set_column(position, "image", pa.array(files, pa.large_string()))
        fx, fy, cx, cy = pinhole_of(self.matrix)
        camera = upright_intrinsics(fx, fy, cx, cy, _QUARTER_TURN_CLOCKWISE, source_xy.shape)
        for name, value in zip(INTRINSICS, pinhole_of(camera).tolist(), strict=True):
            columns = columns.append_column(name, pa.repeat(value, len(table)))
        return replace(table, columns=columns)

    def _read_map(self) -> np.ndarray:
        """(H, W, 2): for each undistorted pixel, x and y in the image as stored."""
        below_size = read_content(self.map_file).partition(b"\n")[2]
        rows = parse_number_rows(b"\n" + below_size, str(self.map_file))
        values = rows.numbers(0, 1, 3, 2) if rows and len(rows.columns) == 4 else np.zeros((0, 4))
        shape = np.nan_to_num(values[:, :2]).max(axis=0, initial=0).astype(int) + 1
        if len(values) != shape.prod():
            raise UserError(f"{self.map_file} lacks `row column source_row source_column` lines")
        ordered = values[np.lexsort((values[:, 1], values[:, 0])), 2:]
        return ordered.reshape(*shape, 2).astype(np.float32)
