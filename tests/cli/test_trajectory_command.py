import json
import subprocess
import sys

import numpy as np
import pytest

from pit30m_retrieval.frames.trajectories import Trajectory, write_kitti, write_tum
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw


@pytest.fixture
def circle():
    """Three quarters of a circle of 50 m radius, in a minute."""
    yaw = np.linspace(0, 1.5 * np.pi, 120)
    positions = 50 * np.column_stack([np.sin(yaw), -np.cos(yaw), 0 * yaw])
    return Trajectory(np.arange(120) * 5 * 10**8, make_pose(rotation_from_yaw(yaw), positions))


@pytest.mark.slow
def test_predictions_are_scored_against_the_ends_of_a_reference_without_torch(circle, tmp_path):
    ends = np.r_[:20, 100:120]
    write_tum(
        tmp_path / "ends.txt", Trajectory(circle.timestamp_ns[ends], circle.T_world_sensor[ends])
    )
    lines = ["query,timestamp_ns,x,y,yaw_deg,accepted", "lost.png,0,,,,false"]
    for row in range(1, 120):
        x, y = circle.T_world_sensor[row, :2, 3] + (0.3, 0.4)
        lines.append(f"{row}.png,{circle.timestamp_ns[row]},{x},{y},{270 * row / 119},true")
    (tmp_path / "predictions.csv").write_text("\n".join(lines) + "\n")
    program = (
        "import sys, pit30m_retrieval.cli.main as m; m.main(); sys.exit('torch' in sys.modules)"
    )
    settings = ["reference=ends.txt", "estimate=predictions.csv", "align=none", "output_dir=out"]
    command = [sys.executable, "-c", program, "trajectory", *settings]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    metrics = json.loads((tmp_path / "out/metrics.json").read_text())
    assert metrics["format_version"] == 1
    assert metrics["ate_rmse_m"] == pytest.approx(0.5)
    assert (metrics["counts"]["pairs"], metrics["counts"]["unanswered"]) == (39, 1)
    assert metrics["start_end"]["alignment_error_m"] == pytest.approx(0, abs=1e-6)
    assert "0.500000" in done.stdout
    figures = {path.stem for path in (tmp_path / "out").glob("*.png")}
    assert figures == {"trajectory", "drift", "start_end"}


def test_a_kitti_file_meets_keyframes_through_its_times(run_cli, circle, tmp_path):
    write_kitti(tmp_path / "00.txt", circle)
    keyframes = Trajectory(circle.timestamp_ns[:30:3], circle.T_world_sensor[:30:3])
    write_tum(tmp_path / "keyframes.txt", keyframes)
    settings = [f"reference={tmp_path}/00.txt", f"estimate={tmp_path}/keyframes.txt"]
    settings.append(f"output_dir={tmp_path}")
    assert "times=FILE" in run_cli("trajectory", *settings).err
    settings.append(f"times={tmp_path}/times.txt")
    np.savetxt(tmp_path / "times.txt", np.arange(119) / 2)
    assert "119 times for 120 poses" in run_cli("trajectory", *settings).err
    np.savetxt(tmp_path / "times.txt", np.arange(120) / 2)
    whole = [
        f"reference={tmp_path}/00.txt",
        f"estimate={tmp_path}/00.txt",
        f"output_dir={tmp_path}",
    ]
    assert run_cli("trajectory", *whole).code == 0 and (tmp_path / "drift.png").exists()
    assert run_cli("trajectory", *settings).code == 0
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert (metrics["paired_by"], metrics["counts"]["pairs"]) == ("time", 10)
    assert metrics["ate_rmse_m"] < 1e-6
    assert not (tmp_path / "drift.png").exists()
