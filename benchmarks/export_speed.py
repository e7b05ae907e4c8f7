"""A whole export against a plain eager loop with a DataLoader: same network, inputs and batch size.

The photographs are enlarged to 1920 x 1200 JPEGs, and the sweeps are KITTI .bin files. Both are
repeated to the number of frames. The weights are random, which does not change the time.
"""

import tempfile
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch
from PIL import Image
from stopwatch import make_parser, timed
from torch.utils.data import DataLoader, Dataset

from pit30m_retrieval.config.composing import compose
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.mapping.export import export_map
from pit30m_retrieval.models.encoder import new_encoder


class PlainFrames(Dataset):
    def __init__(self, files, encoder):
        self.files, self.sensor, self.preprocess = files, encoder.sensor, encoder.preprocess

    def __len__(self):
        return len(self.files)

    def __getitem__(self, row):
        if self.sensor == "image":
            return self.preprocess(np.asarray(Image.open(self.files[row]).convert("RGB")))
        return self.preprocess(np.fromfile(self.files[row], np.float32).reshape(-1, 4))


def plain_loop(encoder, files, options):
    frames = PlainFrames(files, encoder)
    with torch.no_grad():
        batches = DataLoader(frames, options.batch_size, num_workers=options.workers)
        return np.concatenate([encoder(batch).numpy() for batch in batches])


def export(encoder, files, folder, options):
    x = np.arange(len(files), dtype=float)
    frames = FrameTable(pa.table({encoder.sensor: files, "x": x, "y": 0 * x}))
    loader = LoaderSettings(batch_size=options.batch_size)
    return export_map(encoder, frames, folder, loader, overwrite=True).segments[0].descriptors


def compare(overrides, sources, count, folder, options):
    encoder = new_encoder(compose("export", overrides)["model"], seed=0).eval()
    files = [str(file.absolute()) for file in islice(cycle(sources), count)]
    plain, ours = partial(plain_loop, encoder), partial(export, encoder, folder=folder / "map")
    if encoder.sensor == "image":  # as torchvision's networks come; ours ask for channels last
        encoder.backbone.register_forward_pre_hook(
            lambda module, inputs: (inputs[0].contiguous(),) if module is encoder.backbone else None
        )
    for method in (plain, ours):  # loads the compiled kernels
        method(files[:1], options=options)
    plain_s, expected = timed(partial(plain, files, options), options.clock)
    ours_s, stored = timed(partial(ours, files, options=options), options.clock)
    print(
        f"{encoder.name}, {count} frames: plain {count / plain_s:.2f} a second, export "
        f"{count / ours_s:.2f}: {plain_s / ours_s:.2f}x; descriptors within "
        f"{np.linalg.norm(stored - expected, axis=1).max():.1e}",
        flush=True,
    )


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--photographs", type=Path, nargs="*", default=[])
    parser.add_argument("--sweeps", type=Path, nargs="*", default=[])
    parser.add_argument("--image-frames", type=int, default=32)
    parser.add_argument("--lidar-frames", type=int, default=64)
    parser.add_argument("--batch-size", type=int, default=32)
    parser.add_argument("--workers", type=int, default=0, help="of the plain loop")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        enlarged = [folder / f"{number}.jpg" for number in range(len(options.photographs))]
        for source, target in zip(options.photographs, enlarged, strict=True):
            Image.open(source).convert("RGB").resize((1920, 1200)).save(target, quality=92)
        if enlarged:
            resnet = ["model=resnet50", "model.weights=null"]
            compare(resnet, enlarged, options.image_frames, folder, options)
        if options.sweeps:
            compare(["model=pointnetvlad"], options.sweeps, options.lidar_frames, folder, options)


if __name__ == "__main__":
    main()
