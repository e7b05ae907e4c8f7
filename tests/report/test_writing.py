import csv
import json
import re
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import yaml
from PIL import Image

from pit30m_retrieval.conf_folder import CONF_DIR
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.report.run import load_run
from pit30m_retrieval.report.settings import ReportSettings
from pit30m_retrieval.report.writing import rebuild_report, write_report
from tests.report.evaluations import HOSTILE, make_evaluation, write_images

DEFAULTS = ReportSettings()
ERRORS_M = [1, 1, 1, 9, 9, 9]


def page_data(path):
    return json.loads(re.search(r'id="data">(.*?)</script>', path.read_text(), re.DOTALL)[1])


def table_rows(folder):
    with (folder / "report/table.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_table_in_three_formats(tmp_path):
    write_report(make_evaluation(ERRORS_M, thresholds_m=(2,)), tmp_path, DEFAULTS)
    row = table_rows(tmp_path)[0]
    shares = [float(row[f"within_2_m_pct{end}"]) for end in ("", "_low", "_high")]
    assert shares == pytest.approx([50, 100 / 6, 500 / 6])
    markdown, latex = ((tmp_path / f"report/table.{kind}").read_text() for kind in ("md", "tex"))
    assert "| net | 50.0 (16.7\u201383.3) | 5.00 (2.33\u20137.67) |" in markdown
    assert r"net & 50.0\interval{16.7--83.3} & 5.00\interval{2.33--7.67} &" in latex


def test_names_stay_text_in_every_format(tmp_path):
    columns = {HOSTILE[4]: np.arange(6.0)}
    write_report(make_evaluation(ERRORS_M, columns=columns), tmp_path, DEFAULTS)
    names = [HOSTILE[3], HOSTILE[4], "[3pt]\n\n<b>x</b>"]
    rebuild_report([tmp_path] * 3, tmp_path, DEFAULTS, names)
    assert table_rows(tmp_path)[0]["method"] == "'" + HOSTILE[3]
    latex = (tmp_path / "report/table.tex").read_text()
    assert r"\textbackslash{}input\{secret\} \$\textbackslash{}bad\{x\$ 5\% a\_b \& \#1 &" in latex
    assert r"{[}3pt{]} \textless{}b\textgreater{}x" in latex
    markdown = (tmp_path / "report/table.md").read_text()
    assert r"| =cmd\|' /C calc'\!A0 |" in markdown and r"| \[3pt\] \<b\>x\</b\> |" in markdown
    rebuild_report([tmp_path], tmp_path, ReportSettings(pdf=True), [HOSTILE[4]])
    figures = list((tmp_path / "report").glob("*.pdf"))
    assert len(figures) == 7  # four charts, the map, the column and its correlation
    assert all(b"/Type3" not in (pdf := f.read_bytes()) and pdf[:4] == b"%PDF" for f in figures)


def test_a_rebuild_gives_the_same_page_after_everything_has_moved(tmp_path):
    frames = write_images(tmp_path / "frames", 6)
    evaluation = make_evaluation(ERRORS_M, gps_m=3, folder=frames, columns={"fog": np.arange(6.0)})
    before = write_report(evaluation, tmp_path / "a", ReportSettings(failure_m=4)).read_text()
    shutil.rmtree(frames)
    (tmp_path / "a").rename(tmp_path / "b")
    (tmp_path / "b/report.html").unlink()
    page = rebuild_report([tmp_path / "b"], None, DEFAULTS)
    assert page.read_text() == before and len(page_data(page)["pictures"]) == 18


def test_pictures_can_be_left_out_without_losing_them(tmp_path):
    frames = write_images(tmp_path / "frames", 6)
    write_report(make_evaluation(ERRORS_M, folder=frames), tmp_path, DEFAULTS)
    data = page_data(rebuild_report([tmp_path], None, ReportSettings(pictured_queries=0)))
    assert data["pictures"] == {} and data["folder"] is None
    assert len(load_run(tmp_path).pictures) == 18


def test_a_note_on_the_run_stands_at_the_top(tmp_path):
    evaluation = make_evaluation([1])
    evaluation.metrics["run"]["note"] = "Simulated <GPS>."
    header = write_report(evaluation, tmp_path, DEFAULTS).read_text().partition("</header>")[0]
    assert "Simulated &lt;GPS&gt;." in header


def test_the_page_holds_no_signature_of_a_url(tmp_path):
    evaluation = make_evaluation(
        [1], data="memory://a/frames.csv?key=secret", columns={"image": ["memory://a/b?key=secret"]}
    )
    assert "secret" not in write_report(evaluation, tmp_path, DEFAULTS).read_text()


def test_ten_thousand_queries_fit_in_20_mb(tmp_path):
    rng, count = np.random.default_rng(0), 10_000
    Image.fromarray(rng.integers(256, size=(192, 256, 3), dtype=np.uint8)).save(tmp_path / "0.jpg")
    for number in range(600):  # noise is the worst case for JPEG
        (tmp_path / f"{number + 1}.jpg").hardlink_to(tmp_path / "0.jpg")
    columns = {f"column {n}": rng.normal(size=count) for n in range(45)}
    columns["image"] = [f"{tmp_path}/{n % 600}.jpg" for n in range(count)]
    evaluation = make_evaluation(
        rng.exponential(2, count), gps_m=rng.exponential(5, count), columns=columns
    )
    page = write_report(evaluation, tmp_path / "out", DEFAULTS)
    assert 12e6 < page.stat().st_size < 20e6
    assert len(page_data(page)["benchmarks"][0]["row"]) == count


def test_turned_off_it_saves_the_results_and_removes_an_older_page(tmp_path):
    write_report(make_evaluation([9], model="old"), tmp_path, DEFAULTS)
    write_report(make_evaluation([1]), tmp_path, ReportSettings(enabled=False))
    assert [path.name for path in tmp_path.rglob("*.*")] == ["report-data.zip"]
    rebuild_report([tmp_path], None, DEFAULTS)
    assert table_rows(tmp_path)[0]["method"] == "net"


def test_a_mistake_in_added_metadata_can_be_mended_later(tmp_path):
    evaluation = make_evaluation([1, 9], folder=tmp_path)
    with pytest.raises(UserError, match="masks_path"):
        write_report(evaluation, tmp_path, ReportSettings(masks_path="{folder}/{stem}.png"))
    for number in range(2):
        Image.new("L", (2, 2), 13 * number).save(tmp_path / f"query{number}.png")
    rebuild_report([tmp_path], None, ReportSettings(masks_path="{folder}/{stem}.png"))
    assert "image_occlusion_pct" in rebuild_report([tmp_path], None, DEFAULTS).read_text()


def test_the_command_compares_runs_on_the_same_and_on_other_queries(tmp_path, run_cli):
    for name, errors_m in {"2": ERRORS_M, "10": [1] * 6, "other": [1, 9]}.items():
        write_report(make_evaluation(errors_m), tmp_path / "sweep" / name, DEFAULTS)
    result = run_cli(
        "report", f"runs={tmp_path}/sweep", f"output_dir={tmp_path}", "report.pdf=false"
    )
    assert (result.code, result.out) == (0, f"The report is {tmp_path}/report.html\n")
    rows = [(r["method"], r["queries"], r["median_m"]) for r in table_rows(tmp_path)]
    assert [row for row in rows if "net" in row[0]] == [
        ("net (2)", "6", "5"),
        ("net (10)", "6", "1"),
        ("net (other)", "2", "5"),
    ]


def test_unusable_results_are_explained(tmp_path, run_cli, monkeypatch):
    def error(*names):
        with pytest.raises(UserError) as raised:
            rebuild_report([tmp_path], None, DEFAULTS, names)
        return str(raised.value)

    assert run_cli("report").err.startswith("error: runs is not set")
    assert "holds no report-data.zip" in error()
    write_report(make_evaluation([1]), tmp_path, DEFAULTS)
    assert "give one for each" in error("a", "b")
    (tmp_path / "metrics.json").write_text("{}")
    assert "from another run" in error()
    monkeypatch.setattr("pit30m_retrieval.report.run.FORMAT_VERSION", 0)
    assert "upgrade" in error()
    zipfile.ZipFile(tmp_path / "report-data.zip", "w").close()
    assert "damaged" in error()
    (tmp_path / "report-data.zip").write_bytes(b"PK")
    assert "damaged" in error()


def test_the_command_needs_neither_torch_nor_for_the_page_matplotlib(tmp_path):
    write_report(make_evaluation([1]), tmp_path, ReportSettings(enabled=False))
    script = (
        "import sys; from pit30m_retrieval.cli.main import main; main(sys.argv[1:]);"
        "assert not {'torch', 'matplotlib'} & set(sys.modules)"
    )
    settings = ["report", f"runs={tmp_path}", "report.pdf=false"]
    subprocess.run([sys.executable, "-c", script, *settings], check=True, timeout=300)
    assert (tmp_path / "report.html").is_file()


@pytest.mark.slow
def test_wandb_gets_the_metrics_the_table_and_the_figures(tmp_path, monkeypatch):
    wandb = pytest.importorskip("wandb")
    for name in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    logger = yaml.safe_load((CONF_DIR / "logger/wandb.yaml").read_text()) | {"offline": True}
    try:
        write_report(make_evaluation(ERRORS_M), tmp_path, DEFAULTS, logger)
    finally:
        wandb.teardown()
    (run,) = (tmp_path / "wandb").glob("offline-run-*")
    assert len(list(run.rglob("*.png"))) == 5 and len(list(run.rglob("*.table.json"))) == 1
    assert b"all/method/within_pct/5" in next(run.glob("*.wandb")).read_bytes()
