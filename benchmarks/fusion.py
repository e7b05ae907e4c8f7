"""Camera, LiDAR and their fusion in the synthetic city's bad weather and traffic.

    python benchmarks/fusion.py [FOLDER] [--seed N]

The map is one clear lap. The queries are laps in snow, dusk, rain and fog, without GPS.
"""

import argparse
import csv
from pathlib import Path

from pit30m_retrieval.cli.main import main as command
from pit30m_retrieval.simulation.recording import generate_city


def record(folder: Path, seed: int) -> Path:
    sizes = {"spacing_m": 2, "query_spacing_m": 5, "image_size": (320, 192)}
    table = generate_city(folder, seed, trips_per_split=(1, 0, 5), **sizes)
    frames = list(csv.DictReader(table.read_text().splitlines()))
    with table.open("w", newline="") as file:
        writer = csv.DictWriter(file, frames[0])
        writer.writeheader()
        writer.writerows(f for f in frames if f["split"] == "train" or f["weather"] != "clear")
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", default=Path("outputs/fusion"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    data = f"data.path={record(options.folder / 'city', options.seed)}"
    camera, lidar = options.folder / "camera", options.folder / "lidar"
    small_vlad = ["model=vlad", "model.clusters=16", "model.keypoints=500"]
    for model, folder in ((small_vlad, camera), (["model=spectral"], lidar)):
        command(["export", *model, data, f"output_dir={folder}", "overwrite=true"])
    results = f"output_dir={options.folder / 'results'}"
    refine = ["refine=both", "refine.camera.candidates=10"]
    command(["eval", f"database=[{camera},{lidar}]", *refine, data, results])


if __name__ == "__main__":
    main()
