"""Shorter descriptors: a projection that is fitted on the map, and becomes part of its encoder."""

import copy
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.datamodules.encoding import encode_frames
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed.sharing import for_all_ranks, on_first_rank
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_aside
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.map.map_encoder import ENCODER_FILE
from pit30m_retrieval.models.checkpoint import load_tensors, read_checkpoint
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.reduction import REDUCTION, add_reduction

_SAMPLED_FRAMES = 10_000  # as for whitening
_SPARE_AXES, _PASSES = 32, 4  # of the randomised SVD, whose last axes are the least exact

Weights = Mapping[str, torch.Tensor]


def fit_reduction(
    encoder: Encoder, frames: FrameTable, loader: LoaderSettings, dim: int, seed: int, folder: Path
) -> Encoder:
    """A copy of the encoder that gives `dim` values. All ranks call this.

    The first fit stays in `folder` and serves all later calls, as a GPU does not repeat it exactly.
    """
    if REDUCTION in encoder.spec:
        raise UserError(
            f"this encoder is reduced to {encoder.spec[REDUCTION][1]} values already; "
            "leave dim out, or give the checkpoint that its map was made from"
        )
    path = folder / "reduction.pt"

    def fit_and_save() -> None:
        weights = principal_axes(torch.from_numpy(sample.descriptors), dim)
        # Shards may be at work side by side, and all must use one fit.
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                with write_aside(path) as aside, aside.open("wb") as file:
                    torch.save(weights, file)

    if not for_all_ranks(path.exists):
        count = min(len(frames), max(_SAMPLED_FRAMES, 2 * dim))
        rows = np.sort(np.random.default_rng(seed).choice(len(frames), count, replace=False))
        sample = encode_frames(encoder, frames.take(rows), loader, f"Fitting dim={dim}")
        on_first_rank(fit_and_save)
    return _with_reduction(encoder, for_all_ranks(lambda: load_tensors(path, "the reduction")))


def principal_axes(descriptors: torch.Tensor, dim: int) -> Weights:
    """The layer that centres descriptors, and keeps their `dim` directions of most variance."""
    count, full = descriptors.shape
    if dim >= min(count, full):
        raise UserError(
            f"dim={dim} must be below the encoder's {full} values and the map's {count} frames"
        )
    mean = descriptors.mean(dim=0)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        rank = min(dim + _SPARE_AXES, count, full)
        axes = torch.svd_lowrank(descriptors - mean, rank, _PASSES)[2][:, :dim].T.contiguous()
    return {"weight": axes, "bias": -axes @ mean}


def as_in_map(encoder: Encoder, database: Database) -> Encoder:
    """The encoder with the map's reduction, if the map has one."""
    if REDUCTION in encoder.spec or REDUCTION not in (database.encoder or {}):
        return encoder
    path = database.attachment(ENCODER_FILE)
    assert path is not None  # the map's record of its encoder is written with that file
    state = read_checkpoint(path)["state_dict"]
    return _with_reduction(
        encoder, {key: state[f"{REDUCTION}.{key}"] for key in ("weight", "bias")}
    )


def _with_reduction(encoder: Encoder, weights: Weights) -> Encoder:
    reduced = copy.deepcopy(encoder)
    add_reduction(reduced, weights["weight"].shape[::-1])
    reduced.get_submodule(REDUCTION).load_state_dict(weights)
    return reduced
