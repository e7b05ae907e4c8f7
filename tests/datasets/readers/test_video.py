from fractions import Fraction

import av
import numpy as np
import pytest

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.geometry.geodesy import unproject

NOON = {"creation_time": "2024-05-01T12:00:00Z"}
TIMES_MS = [0, 100, 450, 520, 600, 1700, 2000]  # a phone's rate varies with the light


def save_video(path, pictures, times_ms=TIMES_MS, tags=NOON, turn_deg=0):
    with av.open(str(path), "w", options={"movflags": "use_metadata_tags"}) as container:
        container.metadata.update(tags)
        stream = container.add_stream("mpeg4", rate=1000, options={"qmax": "2"})
        stream.height, stream.width = pictures[0].shape[:2]
        stream.set_display_rotation(turn_deg)
        for picture, time_ms in zip(pictures, times_ms, strict=True):
            frame = av.VideoFrame.from_ndarray(picture, "rgb24")
            frame.pts, frame.time_base = time_ms, Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def track(encoding="utf-8"):
    """From noon, 0.0001 degrees north a second."""
    points = "".join(
        f'<trkpt lat="{40 + second / 1e4}" lon="-80"><time>2024-05-01T14:00:{second:02d}+02:00'
        "</time></trkpt>"
        for second in range(0, 21, 4)
    )
    head = f'<?xml version="1.0" encoding="{encoding}"?>'
    gpx = '<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><name>März</name>'
    return f"{head}{gpx}<trkseg>{points}</trkseg></trk></gpx>".encode(encoding)


@pytest.fixture
def pictures(make):
    return [make.picture(place) for place in range(len(TIMES_MS))]


def seconds_on_track(table):
    return (unproject(table.xy, table.crs)[0] - 40) * 1e4


@pytest.mark.parametrize("turn_deg", [0, 90, -90, 180])
def test_frames_are_upright_and_keep_their_own_times(root, read, pictures, turn_deg):
    table = read("table", save_video(root / "a.MOV", pictures, tags={}, turn_deg=turn_deg))
    assert table.columns["timestamp_ns"].to_pylist() == [ms * 10**6 for ms in (0, 520, 1700, 2000)]
    assert not table.has("x")
    shown = load_reading(table.row(1), "image").astype(int)
    assert np.median(np.abs(shown - np.rot90(pictures[3], turn_deg // 90))) < 5


@pytest.mark.parametrize(
    ("tags", "encoding", "start_s"),
    [
        (NOON, "utf-8", 3),
        ({}, "utf-16", 3),
        ({**NOON, "com.apple.quicktime.creationdate": "2024-05-01T08:00:05-0400"}, "utf-8", 8),
        ({**NOON, "com.android.version": "14"}, "iso-8859-1", 1),
    ],
)
def test_frames_are_placed_on_the_track(root, read, make, pictures, tags, encoding, start_s):
    make.save(root / "drive.gpx", track(encoding))
    table = read("video", save_video(root / "drive.mp4", pictures, tags=tags), time_offset_s=3)
    assert seconds_on_track(table) - start_s == pytest.approx([0, 0.52, 1.7, 2], abs=0.01)


def test_a_wrong_clock_is_named_with_its_remedy(root, read, make, pictures):
    make.save(root / "watch.gpx", track())
    save_video(root / "a.mp4", pictures, tags={"creation_time": "2024-05-01T14:00:00Z"})
    with pytest.raises(UserError, match=r"time_offset_s \(-7200.0 starts both"):
        read("video", root)
    assert seconds_on_track(read("video", root, time_offset_s=-7200))[0] == pytest.approx(
        0, abs=1e-3
    )
    save_video(root / "query.mp4", pictures)
    assert not read("video", root / "query.mp4").has("x")


def test_unusable_files_are_named(root, read, make, pictures):
    video = save_video(root / "a.mp4", pictures)
    for gpx, problem in [(track()[:-20], "not a whole GPX"), ("<gpx/>", "no track points")]:
        make.save(root / "a.gpx", gpx)
        with pytest.raises(UserError, match=problem):
            read("video", video)
    make.save(root / "cut.mp4", video.read_bytes()[:500])
    make.save(root / "list.mp4", "ffconcat version 1.0\nfile a.mp4\n")
    for name in ("cut.mp4", "list.mp4"):
        with pytest.raises(UserError, match=f"cannot read .*{name}"):
            read("video", root / name)


def test_one_drive_is_evaluated_against_another(root, make, pictures, errors_m):
    for name in ("day", "night"):
        save_video(root / f"{name}.mp4", pictures)
        make.save(root / f"{name}.gpx", track())
    queries = f"data.queries={root / 'night.mp4'}"
    assert errors_m("video", root / "day.mp4", "image", queries).tolist() == [0] * 4
