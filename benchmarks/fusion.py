"""Camera, LiDAR and their fusion in the synthetic city's bad weather, with occlusion.

    python benchmarks/fusion.py [FOLDER] [--seed N] [--hidden SHARE]

The map is one clear lap. The queries are laps in snow, dusk, rain and fog, without GPS. On top
of the traffic, each query loses a random share of its image and, independently, of its sweep, as
to mud, packed snow or a lorry alongside. `--hidden 0` leaves that out.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
from PIL import Image

from pit30m_retrieval.cli.main import main as command
from pit30m_retrieval.simulation.recording import generate_city


def hide(photograph: Path, sweep: Path, most: float, rng: np.random.Generator) -> None:
    def in_sight(position: np.ndarray) -> np.ndarray:
        return (position + rng.random()) % 1 >= rng.uniform(0, most)

    image = np.array(Image.open(photograph))
    image[:, ~in_sight(np.arange(image.shape[1]) / image.shape[1])] = 60
    Image.fromarray(image).save(photograph, quality=92)
    points = np.fromfile(sweep, np.float32).reshape(-1, 4)
    points[in_sight(np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi))].tofile(sweep)


def record(folder: Path, seed: int, hidden: float) -> Path:
    sizes = {"spacing_m": 2, "query_spacing_m": 5, "image_size": (320, 192)}
    table = generate_city(folder, seed, trips_per_split=(1, 0, 5), **sizes)
    frames = list(csv.DictReader(table.read_text().splitlines()))
    rng = np.random.default_rng(seed)
    for frame in frames:
        if hidden and frame["split"] == "test":
            hide(folder / frame["image"], folder / frame["lidar"], hidden, rng)
    with table.open("w", newline="") as file:
        writer = csv.DictWriter(file, frames[0])
        writer.writeheader()
        writer.writerows(f for f in frames if f["split"] == "train" or f["weather"] != "clear")
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", default=Path("outputs/fusion"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--hidden", type=float, default=0.9, help="the largest share")
    options = parser.parse_args()
    data = f"data.path={record(options.folder / 'city', options.seed, options.hidden)}"
    camera, lidar = options.folder / "camera", options.folder / "lidar"
    small_vlad = ["model=vlad", "model.clusters=16", "model.keypoints=500"]
    for model, folder in ((small_vlad, camera), (["model=spectral"], lidar)):
        command(["export", *model, data, f"output_dir={folder}", "overwrite=true"])
    results = f"output_dir={options.folder / 'results'}"
    refine = ["refine=both", "refine.camera.candidates=10"]
    command(["eval", f"database=[{camera},{lidar}]", *refine, data, results])


if __name__ == "__main__":
    main()
