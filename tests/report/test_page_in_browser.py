import shutil

import numpy as np
import pytest

from pit30m_retrieval.report.settings import ReportSettings
from pit30m_retrieval.report.writing import rebuild_report, write_report
from tests.report.evaluations import HOSTILE, make_evaluation, write_images

DEFAULTS = ReportSettings()
ERRORS_M = [0.5, 1, 40, 1, 9, np.inf]

# Where a query's dot is, from the canvas's corner.
DOT = "n => EXPLORERS[0].map.toScreen(DATA.benchmarks[0].truth, n)"
PIXEL = """(source, [x, y]) => {
  const pen = new OffscreenCanvas(2000, 2000).getContext("2d");
  pen.drawImage(source, 0, 0);
  return [...pen.getImageData(x, y, 1, 1).data];
}"""

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def tab():
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if not program:
        pytest.skip("Chromium is not installed")
    flags = ["--disable-background-networking", "--disable-gpu", "--disable-quic"]
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=flags)
        yield browser.new_context(offline=True, viewport={"width": 1280, "height": 900}).new_page()
        browser.close()


@pytest.fixture
def open_page(tab):
    """Whatever a test does, the page must raise no error and ask for nothing remote."""
    problems = []
    listeners = {
        "pageerror": lambda error: problems.append(error),
        "request": lambda sent: (
            sent.url.startswith(("file:", "data:")) or problems.append(sent.url)
        ),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)

    def visit(path):
        tab.goto(path.as_uri())
        settle(tab)
        return tab

    yield visit
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert problems == []


def settle(page):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def click_query(page, number):
    settle(page)  # the last click may have resized the viewer, and with it the map
    x, y = page.evaluate(DOT, number)
    page.locator(".map canvas").click(position={"x": x, "y": y})


def verdict(page):
    return page.inner_text(".viewer .name")


def test_the_map_zooms_moves_and_shows_a_clicked_query(tmp_path, open_page):
    frames = write_images(tmp_path / "frames", 6)
    report = write_report(make_evaluation(ERRORS_M, gps_m=3, folder=frames), tmp_path, DEFAULTS)
    shutil.rmtree(frames)
    page = open_page(report)
    canvas = page.locator(".map canvas")
    assert page.inner_text(".headlines strong") == "50.0%"
    assert verdict(page) == "Not retrieved: 40.0 m off"
    assert canvas.evaluate(PIXEL, page.evaluate(DOT, 0)) == [0x1F, 0x66, 0xB5, 255]

    click_query(page, 3)
    assert verdict(page) == "Localized: 1.00 m off"
    names = page.locator(".viewer .frames .note").all_inner_texts()
    assert names == ["query3.jpg", "match3.jpg", "nearest3.jpg"]
    colours = [image.evaluate(PIXEL, [5, 5]) for image in page.locator(".viewer img").all()]
    assert np.argmax(np.array(colours)[:, :3], axis=1).tolist() == [0, 1, 2]

    def gap_px():
        return page.evaluate(DOT, 3)[0] - page.evaluate(DOT, 2)[0]

    fitted_px = gap_px()
    page.click(".zoom .in")
    assert gap_px() == pytest.approx(2 * fitted_px)
    before, box = page.evaluate(DOT, 2), canvas.bounding_box()
    page.mouse.move(box["x"] + 100, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 140, box["y"] + 70)
    page.mouse.up()
    assert page.evaluate(DOT, 2) == pytest.approx([before[0] + 40, before[1] - 30], abs=1)
    page.mouse.wheel(0, -100)
    settle(page)
    assert gap_px() > 2.2 * fitted_px
    click_query(page, 2)
    assert verdict(page) == "Not retrieved: 40.0 m off"

    gallery = page.locator(".gallery button")
    assert gallery.count() == 3
    gallery.nth(1).click()
    assert verdict(page) == "Not retrieved: 9.00 m off"
    canvas.press("ArrowRight")
    assert verdict(page) == "No answer"


def test_sweeps_are_laid_over_each_other_by_their_poses(tmp_path, open_page):
    # Two posts, seen by a query that faces +x, and by a map frame 4 m to its left that faces +y.
    posts = np.array([[20.0, 0, 0], [5, 10, 0]])
    blob = np.random.default_rng(0).uniform(-0.6, 0.6, (400, 1, 3)) * [1, 1, 0]
    world = (posts + blob).reshape(-1, 3)
    np.save(tmp_path / "query0.npy", world)
    turned = (world - [0, 4, 0])[:, [1, 0, 2]] * [1, -1, 1]
    for kind in ("match", "nearest"):
        np.save(tmp_path / f"{kind}0.npy", turned)
    evaluation = make_evaluation([4], nearest_m=4, folder=tmp_path, sensor="lidar")
    for frames in (evaluation.matches, evaluation.nearest):
        facing_north = frames.columns.drop_columns("yaw_deg").append_column("yaw_deg", [[90.0]])
        object.__setattr__(frames, "columns", facing_north)
    page = open_page(write_report(evaluation, tmp_path, DEFAULTS))
    px_per_m = 160 / page.evaluate("DATA.benchmarks[0].runs[0].bevRange")
    post = [160 - 10 * px_per_m, 160 - 5 * px_per_m]
    alone, by_answer, by_truth = (
        canvas.evaluate(PIXEL, post) for canvas in page.locator(".viewer canvas").all()
    )
    assert alone == by_answer == [0x1F, 0x66, 0xB5, 255]  # the wrong answer misses the post
    assert by_truth == pytest.approx([29, 55, 31, 255], abs=2)  # blue times orange


def test_switching_runs_keeps_the_query(tmp_path, open_page):
    for name, errors_m in {"a": ERRORS_M, "b": [0.25] * 6}.items():
        write_report(make_evaluation(errors_m, model=name), tmp_path / name, DEFAULTS)
    page = open_page(rebuild_report([tmp_path], tmp_path / "both", DEFAULTS))
    page.select_option("select.run", label="b")
    assert verdict(page) == "Localized: 0.25 m off"
    assert page.inner_text(".viewer dd") == "3"
    assert page.is_visible(".none") and page.locator(".gallery button").count() == 0


def test_an_image_that_the_page_lacks_is_opened_from_the_disk(tmp_path, open_page):
    frames = write_images(tmp_path / "my #1 frames?", 6)
    evaluation = make_evaluation(ERRORS_M, folder=frames)
    page = open_page(write_report(evaluation, tmp_path, ReportSettings(pictured_queries=1)))
    click_query(page, 0)
    assert (
        page.locator(".viewer img").first.evaluate("i => i.decode().then(() => i.naturalWidth)")
        == 64
    )
    (frames / "query1.jpg").unlink()
    click_query(page, 1)
    assert page.inner_text(".viewer .absent") == "not in this page"


def test_hostile_text_stays_text(tmp_path, open_page):
    columns = dict.fromkeys(HOSTILE, HOSTILE) | {"trip": HOSTILE, "image": HOSTILE}
    columns |= {f"{text}2": np.arange(6.0) for text in HOSTILE} | {f"{HOSTILE[1]}3": [1.0] * 6}
    evaluation = make_evaluation(ERRORS_M, columns=columns, model=HOSTILE[0], data=HOSTILE[1])
    write_report(evaluation, tmp_path, DEFAULTS)
    page = open_page(rebuild_report([tmp_path] * 6, tmp_path, DEFAULTS, HOSTILE))
    for number, text in enumerate(HOSTILE):
        click_query(page, number)
        assert page.inner_text(".viewer .frames .note") == text
        assert page.locator(".viewer dd").all_inner_texts().count(text) == 7
    tables = "".join(page.locator(".breakdowns :is(.name, p.note)").all_text_contents())
    assert all(text in tables for text in HOSTILE)  # columns with the same figures share a table
    for selector in (".results th", ".breakdown tbody th", "option", "dt"):
        assert set(HOSTILE) <= set(page.locator(selector).all_text_contents())
    assert page.locator("script").count() == 2
    assert page.locator("img, [onerror], [onmouseover]").count() == 0
    assert page.evaluate("window.hacked") is None


@pytest.mark.parametrize(
    ("evaluation", "says"),
    [
        (make_evaluation([0], nearest_m=0), "No failures"),
        (make_evaluation([np.inf, np.inf, np.nan], gps_m=[2, np.nan, 1]), "No answer"),
        (make_evaluation([80, 90], nearest_m=70), "No query has a map frame within 5 m"),
    ],
    ids=["perfect", "unanswered", "off the map"],
)
def test_bare_runs_give_a_sensible_page(tmp_path, open_page, evaluation, says):
    shown = open_page(write_report(evaluation, tmp_path, DEFAULTS)).inner_text("main")
    assert says in shown and "too few for intervals" in shown
    assert not {"nan", "nan%", "null", "undefined", "inf"} & set(shown.lower().split())


def test_a_click_finds_its_query_among_ten_thousand(tmp_path, open_page):
    errors_m = np.arange(10_000) / 100
    page = open_page(write_report(make_evaluation(errors_m), tmp_path, DEFAULTS))
    page.evaluate("EXPLORERS[0].map.zoom(500)")
    click_query(page, 5003)
    assert page.inner_text(".viewer dd") == "5004"
