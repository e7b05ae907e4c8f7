"""The real recordings that confidence and tracking are measured on, each embedded once."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from recordings import TABLES

from pit30m_retrieval import load_encoder, read_table
from pit30m_retrieval.config.composing import compose
from pit30m_retrieval.datamodules.encoding import encode_frames
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.mapping.encoders import load_or_fit_encoder

LITE0 = "model.backbone=timm/tf_efficientnet_lite0 model.stages=3 model.whitening_size=null"
NETVLAD = f"model=netvlad {LITE0} model.clusters=32"
DENSE = "model=densevlad model.clusters=16 model.whitening_size=null model.bins_px=[4,8]"
ENCODERS = {
    "spectral": "model=spectral",
    "netvlad": f"{NETVLAD} model.image_size=[224,304]",
    "netvlad-small": f"{NETVLAD} model.image_size=[64,128]",
    "pooled": f"model=resnet50 {LITE0} model.image_size=[96,160]",
    "densevlad": f"{DENSE} model.stride_px=4 model.image_size=[64,128]",
}
# The table, its split, the error up to which an answer is right, and the encoders. Before the
# slash stands the recording, which is left out as a whole when a model is checked on it.
SETS = {
    "kitti/00": ("kitti_00", "val", 5, ["spectral"]),
    "kitti/05": ("kitti_05", "test", 5, ["spectral"]),
    "kitti/06": ("kitti_06", "test", 5, ["spectral"]),
    "nclt": ("nclt", "test", 5, ["spectral"]),
    "courtyard": ("livox_courtyard", "test", 5, ["spectral"]),
    "laser/offices": ("laser_offices", "test", 5, ["spectral"]),
    "laser/corridors": ("laser_corridors", "test", 5, ["spectral"]),
    "london/val": ("london", "val", 25, ["netvlad", "pooled"]),
    "london/test": ("london", "test", 25, ["netvlad"]),
    "gardens": ("gardens_point", "test", 5, ["netvlad", "pooled", "densevlad"]),
    "nordland": ("nordland", "test", 500, ["netvlad-small", "densevlad"]),
}


@dataclass(frozen=True)
class RealSet:
    name: str
    encoder: str
    radius_m: float
    map_frames: FrameTable
    queries: FrameTable
    map_descriptors: np.ndarray
    descriptors: np.ndarray


def load_sets(data: Path, cache: Path, learned: Path | None = None) -> list[RealSet]:
    """With `learned`, the output of learn_map.py, each map that was learned there is added."""
    cache.mkdir(parents=True, exist_ok=True)
    sets = []
    for name, (table, split, radius_m, encoders) in SETS.items():
        frames = benchmark_frames(read_table(data / TABLES[table]), split)
        checkpoint = learned / f"{table}-0/best.ckpt" if learned and split == "test" else None
        for encoder in encoders + ["learned"] * bool(checkpoint and checkpoint.exists()):
            path = cache / f"{name.replace('/', '-')}.{encoder}.npz"
            if not path.exists():
                np.savez(path, *embed(encoder, checkpoint, *frames))
            sets.append(RealSet(name, encoder, radius_m, *frames, *np.load(path).values()))
    return sets


def embed(
    name: str, checkpoint: Path | None, map_frames: FrameTable, queries: FrameTable
) -> list[np.ndarray]:
    loader, cpu = LoaderSettings(workers=0), torch.device("cpu")
    if name == "learned":
        encoder = load_encoder(checkpoint)
    else:
        model = compose("eval", ENCODERS[name].split())["model"]
        encoder = load_or_fit_encoder(None, model, map_frames, loader, cpu, 0, False)
    return [encode_frames(encoder, one, loader, name).descriptors for one in (map_frames, queries)]
