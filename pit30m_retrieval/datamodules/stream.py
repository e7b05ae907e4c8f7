"""Frames as batches of network inputs, read when they are needed."""

import logging
import math
import multiprocessing
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pyarrow.compute as pc
import torch
from pydantic import NonNegativeInt, PositiveInt
from torch.utils.data import DataLoader, Dataset

from pit30m_retrieval.datamodules.augment import Augmentation
from pit30m_retrieval.datamodules.views.source import View, ViewSource
from pit30m_retrieval.distributed.forking import checked_fork
from pit30m_retrieval.distributed.workers import cores_per_rank, leave_signals_to_parent
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import UnreadableFrameError, load_reading
from pit30m_retrieval.frames.sensors.blank import why_blank
from pit30m_retrieval.frames.storage.access import URL_PATTERN, fetching_ahead
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.deployment.precision import Precision
from pit30m_retrieval.models.encoder import Encoder, UnusableReadingError
from pit30m_retrieval.models.preprocessing.bev import BevGrid, SparseGrids
from pit30m_retrieval.models.preprocessing.images import ResizeImage
from pit30m_retrieval.settings import FROM_CONF, Settings

log = logging.getLogger(__name__)

_MAX_AUTOMATIC_WORKERS = 8
_MIN_REMOTE_WORKERS = 2  # waiting takes no core, and the next batches arrive meanwhile

Packed = torch.Tensor | SparseGrids  # network inputs, in the form in which they travel


class LoaderSettings(Settings, conf="_run.loader"):
    batch_size: PositiveInt = FROM_CONF
    precision: Precision | None = FROM_CONF
    workers: NonNegativeInt | None = FROM_CONF
    downloads: PositiveInt = FROM_CONF
    on_unreadable: Literal["stop", "skip"] = FROM_CONF

    @property
    def worker_count(self) -> int:
        """By default, one for each core that the network on a CPU would leave over."""
        if self.workers is not None:
            return self.workers
        share = cores_per_rank()
        spare = share - 1 if torch.cuda.is_available() else share // 4
        return min(max(spare, 0), _MAX_AUTOMATIC_WORKERS)


@dataclass(frozen=True)
class FrameRequest:
    """One batch to load. Seeds, (N, 2) for the tuple and the frame, ask for augmentation or views.

    A frame whose seeds are negative stays as it is.
    """

    rows: np.ndarray
    seeds: np.ndarray | None = None


class _Blank(str):
    """The problem of a frame that its dataset is known to hold, and that no user can mend."""


@dataclass(frozen=True)
class FrameBatch:
    rows: np.ndarray  # (N,) into the dataset's table
    frames: FrameTable  # these rows, with float64 positions and all metadata
    readable: np.ndarray  # (N,) mask
    packed: Packed  # one input for each readable frame
    problems: list[str]  # one for each of the others
    positions: np.ndarray  # (N, 3) from where each was seen, which a synthetic view moves
    is_plain: np.ndarray  # (N,) mask of those that are no synthetic view
    refusal: str | None = None  # a problem that is no frame's fault, so that skipping cannot help

    @property
    def inputs(self) -> torch.Tensor:
        """Sparse grids are built anew at each use, on the device that the batch is on."""
        return self.packed.to_dense()

    def to(self, device: torch.device, non_blocking: bool = True) -> "FrameBatch":
        """Only a copy back to the host has to be waited for."""
        non_blocking &= torch.device(device).type != "cpu"
        return replace(self, packed=self.packed.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> "FrameBatch":
        return replace(self, packed=self.packed.pin_memory())

    def check(self, settings: LoaderSettings) -> None:
        """Stop at an unreadable frame, or report that it is skipped."""
        if self.refusal:
            raise UserError(self.refusal)
        for problem in dict.fromkeys(self.problems):
            if settings.on_unreadable == "stop" and not isinstance(problem, _Blank):
                raise UserError(f"{problem} (loader.on_unreadable=skip goes on without it)")
            log.warning("skipped: %s", problem)


class FrameDataset(Dataset[FrameBatch]):
    """Indexed by a whole batch, so that the table is sliced once for it."""

    def __init__(
        self,
        frames: FrameTable,
        encoder: Encoder,
        augmentation: Augmentation | ViewSource | None = None,
    ) -> None:
        frames.require_sensor(encoder.sensor)
        self.frames = frames.in_one_piece()
        self.sensor = encoder.sensor
        own: Any = encoder.preprocess
        self.preprocess = own.sparse if type(own) is BevGrid else own
        self.at_least = own.at_least if type(own) is ResizeImage else None
        if self.at_least and isinstance(augmentation, Augmentation):
            kept = 1 - augmentation.crop_share
            self.at_least = math.ceil(own.height / kept), math.ceil(own.width / kept)
        self.augmentation = augmentation
        self.downloads = LoaderSettings().downloads

    @property
    def is_remote(self) -> bool:
        """Judged by a spread of rows, as a table may have millions."""
        rows = np.linspace(0, len(self.frames) - 1, min(len(self.frames), 100), dtype=int)
        files = self.frames.columns[self.sensor].take(rows)
        return bool(pc.any(pc.match_substring_regex(files, URL_PATTERN)).as_py())

    def __getitem__(self, request: FrameRequest) -> FrameBatch:
        frames = self.frames.take(request.rows)
        seeds = [(-1, -1)] * len(frames) if request.seeds is None else request.seeds.tolist()
        cells, positions = frames.columns.to_pylist(), frames.xyz
        is_plain = np.ones(len(frames), dtype=bool)
        results: list[Packed | str] = []
        try:
            with fetching_ahead((frame[self.sensor] for frame in cells), self.downloads):
                for at, (row, frame) in enumerate(zip(request.rows.tolist(), cells, strict=True)):
                    result, view = self._load(row, frame, seeds[at])
                    results.append(result)
                    if view is not None:
                        positions[at], is_plain[at] = view.T_world_sensor[:3, 3], view.is_plain
        except UserError as error:
            none, empty = np.zeros(len(frames), dtype=bool), torch.empty(0)
            return FrameBatch(request.rows, frames, none, empty, [], positions, none, str(error))
        return FrameBatch(
            rows=request.rows,
            frames=frames,
            readable=np.array([not isinstance(result, str) for result in results]),
            packed=_stack([result for result in results if not isinstance(result, str)]),
            problems=[result for result in results if isinstance(result, str)],
            positions=positions,
            is_plain=is_plain,
        )

    def _load(
        self, row: int, frame: dict[str, Any], seeds: Sequence[int]
    ) -> tuple[Packed | str, View | None]:
        # A problem travels as text: raised in a worker, it would arrive as a traceback.
        change = self.augmentation if seeds[1] >= 0 else None
        try:
            views = change if isinstance(change, ViewSource) else None
            if views:
                reading = views.plain(row).reading
            else:
                reading = load_reading(frame, self.sensor, self.at_least)
            if self.sensor == "image" and (problem := why_blank(frame, reading)):
                return _Blank(problem), None
            if views:
                view = views.draw(row, np.random.default_rng(seeds[1]))
                # If the view kept too little, the frame serves.
                with suppress(UnusableReadingError):
                    return self.preprocess(view.reading), view
            elif isinstance(change, Augmentation):
                reading = change.apply(reading, self.sensor, *seeds)
            return self.preprocess(reading), None
        except UnusableReadingError as error:
            return f"{frame[self.sensor]}: {error}", None
        except UnreadableFrameError as error:
            return str(error), None


def _stack(inputs: list[Any]) -> Packed:
    if not inputs:
        return torch.empty(0)
    return SparseGrids.join(inputs) if isinstance(inputs[0], SparseGrids) else torch.stack(inputs)


def make_loader(
    dataset: FrameDataset, requests: Iterable[FrameRequest], settings: LoaderSettings
) -> DataLoader[FrameBatch]:
    dataset.downloads = settings.downloads
    workers = settings.worker_count
    if settings.workers is None and dataset.is_remote:
        workers = max(workers, _MIN_REMOTE_WORKERS)
    is_forked = workers > 0 and multiprocessing.get_start_method() == "fork"
    return DataLoader(
        dataset,
        sampler=requests,
        batch_size=None,
        num_workers=workers,
        worker_init_fn=leave_signals_to_parent,
        multiprocessing_context=checked_fork() if is_forked else None,
        pin_memory=torch.cuda.is_available(),
        generator=torch.Generator(),  # starting a loader must not disturb the global seed
    )


def in_batches(rows: np.ndarray, batch_size: int) -> list[FrameRequest]:
    return [FrameRequest(rows[at : at + batch_size]) for at in range(0, len(rows), batch_size)]
