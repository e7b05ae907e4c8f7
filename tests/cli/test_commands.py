import csv
import json
import shlex
from pathlib import Path

import pytest


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def write_rows(path, frames, columns):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(frames)
    return path


def metrics(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


def suggestion(out):
    return shlex.split(out.partition(": pit30m-retrieval ")[2])


def test_the_suggested_eval_command_can_be_pasted(succeed, quick, city_copy):
    folder = city_copy / "lauf $1 = ü"
    out = succeed(
        "train",
        *quick[:-1],
        f"data.path={city_copy / 'frames.csv'}",
        "data.split=val",
        "metrics.match_radius_m=25",
        f"output_dir={folder}",
    )
    succeed(*suggestion(out))
    assert metrics(folder / "eval")["protocol"]["match_radius_m"] == 25
    assert {row["trip"] for row in rows(folder / "eval/predictions.csv")} == {"val_00"}
    assert list(Path().iterdir()) == []


def test_a_table_without_queries_gets_an_export_command(succeed, quick, city_copy):
    frames = rows(city_copy / "frames.csv")[:30]
    table = write_rows(city_copy / "drive.csv", frames, ["lidar", "x", "y"])
    out = succeed("train", *quick[:-1], f"data.path={table}", "output_dir=run")
    assert json.loads(Path("run/settings.json").read_text())["model"]["name"] == "bev_resnet50"
    assert "Stored 30 frames" in succeed(*suggestion(out))


@pytest.mark.parametrize("search", ["search=global", "search=gps"])
def test_export_then_localize_answers_as_eval_does(search, succeed, checkpoint, city_copy):
    table = city_copy / "frames.csv"
    tested = [row for row in rows(table) if row["split"] == "test"]
    blind = write_rows(city_copy / "blind.csv", tested, ["image", "gps_x", "gps_y"])
    succeed("eval", f"checkpoint={checkpoint}", f"data.path={table}", search, "output_dir=eval")
    succeed("export", f"checkpoint={checkpoint}", f"data.path={table}", "output_dir=map")
    succeed("localize", "database=map", f"data.path={blind}", search, "output_dir=answers")
    succeed("eval", "database=map", f"data.path={table}", search, "output_dir=stored")

    scored, answers = rows("eval/predictions.csv"), rows("answers/predictions.csv")
    assert len(answers) == 15 and all(answer["x"] for answer in answers)
    assert answers == [{name: row[name] for name in answers[0]} for row in scored]
    assert rows("stored/predictions.csv") == scored
    assert metrics("stored")["all"] == metrics("eval")["all"]


@pytest.mark.slow
def test_a_model_that_needs_no_training_stands_in_for_its_checkpoint(succeed, tiny_city):
    data = f"data.path={tiny_city}"
    succeed("eval", "model=spectral", data, "output_dir=direct")
    out = succeed("train", "model=spectral", data, "test_searches=[global,gps]", "output_dir=run")
    assert rows("run/eval-global/predictions.csv") == rows("direct/predictions.csv")
    assert metrics("run/eval-gps")["run"]["search"]["mode"] == "gps"
    assert out.count("Results are in") == 2


def test_a_test_search_that_cannot_work_is_refused_before_training(run_cli, quick, city_copy):
    frames = rows(city_copy / "frames.csv")
    table = write_rows(city_copy / "no_fix.csv", frames, ["image", "x", "y", "split"])
    result = run_cli("train", *quick[:-1], f"data.path={table}", "test_searches=[gps]")
    assert result.code == 1 and "needs a fix" in result.err
    assert list(Path().iterdir()) == []


@pytest.mark.slow
def test_code_named_in_a_file_runs_only_when_trusted(run_cli, succeed, tiny_city):
    data = f"data.path={tiny_city}"
    model = ["model=module", "model.network._target_=torch.nn.Flatten", "model.image_size=[32,32]"]
    succeed(*suggestion(succeed("train", *model, data, "output_dir=run")))
    for command in (
        ["export", "checkpoint=run/best.ckpt", "output_dir=map"],
        ["localize", "database=map"],
        ["eval", "database=map"],
    ):
        refused = run_cli(*command, data)
        assert refused.code == 1
        assert "torch.nn.Flatten" in refused.err and "trust_code=true" in refused.err
        succeed(*command, data, "trust_code=true")


@pytest.mark.slow
def test_the_demo_prints_the_table_for_both_sensors(succeed):
    out = succeed("demo", "route_length_m=12", "max_steps=1", "output_dir=demo")
    assert "Synthetic city with simulated GPS: 4 test queries, 48 map frames" in out
    for sensor in ("Camera", "LiDAR"):
        for variant in ("untrained", "trained", "trained, with GPS", "refined"):
            assert f"{sensor}, {variant}" in out
    assert metrics("demo/results/both-refined")["all"]["method"]["within_pct"]["0.25"] == 100
    assert out.endswith("demo/report.html\n") and Path("demo/report.html").is_file()
