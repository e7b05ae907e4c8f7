import csv
import re

import pytest

from pit30m_retrieval.errors import UserError


def test_truth_by_number(root, make, read, errors_m):
    for place in (3, 4, 5, 10):
        make.save(root / f"database/Image{place:03d}.jpg", make.picture(place))
    for number, place in {4: 4, 5: 3, 10: 4}.items():
        make.save(root / f"queries/winter2_{number}.png", make.picture(place))
    assert errors_m("folders", root, "image").tolist() == [0, 4, 12]  # 2 m a frame
    ordered = read("folders", root, truth="order", tolerance_frames=0)
    assert ordered.xy[:, 0].tolist() == [0, 10, 20, 30, 0, 10, 20]
    assert read("folders", root, truth="none").filled("x").tolist() == [True] * 4 + [False] * 3
    make.save(root / "queries/extra.png", make.picture(0))
    with pytest.raises(UserError, match="queries do not each have a number"):
        read("folders", root, truth="number")


def test_ranked_matches_without_truth(root, make, run_cli, tiny_camera_model):
    for place, name in enumerate(["bridge", "church", "<script>'mill"]):
        make.save(root / f"database/{name}.png", make.picture(place))
    make.save(root / "queries/IMG_7.png", make.picture(2))
    data = [f"data.path={root}", "loader.workers=0"]
    stored, out = root.parent / "map", root.parent / "out"
    assert run_cli("export", tiny_camera_model, *data, f"output_dir={stored}").code == 0
    for _ in range(2):  # the second run knows the files of the first as its own
        result = run_cli("localize", f"database={stored}", *data, f"output_dir={out}")
        assert f"open {out / 'matches.html'}" in result.out, result.err
    matches = list(csv.DictReader((out / "matches.csv").read_text().splitlines()))
    assert [one["rank"] for one in matches] == ["1", "2", "3"]
    assert matches[0]["match"].endswith("mill.png")
    distances = [float(one["descriptor_distance"]) for one in matches]
    assert distances == sorted(distances)
    page = (out / "matches.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;&#39;mill" in page
    assert len(set(re.findall(r"base64,([\w+/]+)", page))) == 3
    assert "x" not in next(csv.reader((out / "predictions.csv").read_text().splitlines()))
    refusal = run_cli("eval", tiny_camera_model, *data, f"output_dir={out}")
    assert "use `export` and `localize`" in refusal.err


def test_two_readers_that_recognise_a_folder_are_both_named(root, make, read):
    for name in ("transforms.json", "colmap/cameras.bin", "colmap/images.bin"):
        make.save(root / name, "")
    with pytest.raises(UserError, match="add data=colmap or data=nerfstudio"):
        read("table", root)
