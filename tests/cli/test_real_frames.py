"""Each model on a few real frames: KITTI sweeps as BEV images, and photographs of London."""

import csv
import json
from pathlib import Path

import pytest

from pit30m_retrieval.cli.usage import group_choices
from pit30m_retrieval.models.checkpoint import read_checkpoint

# The first two need published weights, and the last a network of the user's.
UNAVAILABLE = {"netvlad_oob", "megaloc", "module"}
CAMERA_MODELS = {"resnet50", "netvlad", "netvlad_lite", "vlad", "densevlad", "dinov2"}
CAMERA_MODELS |= {"ap_gem", "hdc", "orb_bow"}


def excerpt(table, sensor, stride):
    """Twelve frames, of which every fourth is a query."""
    frames = list(csv.DictReader(table.read_text().splitlines()))[: 12 * stride : stride]
    for number, frame in enumerate(frames):
        frame.pop("role", None)
        frame[sensor] = table.parent / frame[sensor]
        frame["split"] = "val" if number % 4 == 1 else "train"
    with Path("frames.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, frames[0])
        writer.writeheader()
        writer.writerows(frames)
    return frames


@pytest.mark.parametrize("model", sorted(set(group_choices("model")) - UNAVAILABLE))
@pytest.mark.slow
def test_every_model_trains_exports_and_localizes(model, real_data, run_cli):
    if model in CAMERA_MODELS:
        frames = excerpt(real_data / "london/frames.csv", "image", stride=1)
    else:
        frames = excerpt(real_data / "kitti_bev/00.csv", "lidar", stride=6)
    short = ["trainer.max_steps=1", "tuples.per_batch=2", "tuples.positive_radius_m=20"]
    commands = [
        ["train", "experiment=smoke", f"model={model}", *short, "output_dir=run"],
        ["export", "checkpoint=run/best.ckpt", "output_dir=map"],
        ["localize", "database=map", "data.split=train", "output_dir=answers"],
    ]
    if model in ("resnet50", "bev_resnet50"):
        commands.append(["eval", "checkpoint=run/best.ckpt", "output_dir=eval"])
    for command in commands:
        result = run_cli(*command, "data.path=frames.csv")
        assert result.code == 0, result.err

    # Several processes wait for a gradient of every parameter, and Adam has a state for each.
    if adam := read_checkpoint(Path("run/last.ckpt"))["training"]["optimizer"]:
        assert sorted(adam["state"]) == adam["param_groups"][0]["params"]

    # The map's own frames find themselves.
    answers = csv.DictReader(Path("answers/predictions.csv").read_text().splitlines())
    mapped = [float(frame["x"]) for frame in frames if frame["split"] == "train"]
    assert [float(answer["x"]) for answer in answers] == pytest.approx(mapped, abs=1e-3)
    if len(commands) == 4:
        counts = json.loads(Path("eval/metrics.json").read_text())["counts"]
        assert (counts["map_frames"], counts["queries"]) == (9, 3)
