import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.trajectories import Trajectory, read_trajectory, write_kitti, write_tum
from pit30m_retrieval.geometry.poses import make_pose

NS = "1403715524907143169"
SECONDS = "1403715524.907143169"
TUM = f"{SECONDS} 1.5 2 3 0 0 0.6 0.8"
MATRIX = "0.28 -0.96 0 1.5 0.96 0.28 0 2 0 0 1 3"
POSE = np.array(f"{MATRIX} 0 0 0 1".split(), float).reshape(4, 4)
SPELLINGS = {
    "tum": TUM,
    "any whitespace": "\r\n  " + TUM.replace(" ", "  \t ") + " \r\n\r\n",
    "comments": f"Run 3 of 2024\n# a\n{TUM}  # first\n% b\n",
    "decimal commas": TUM.replace(".", ","),
    "semicolons": TUM.replace(".", ",").replace(" ", ";") + ";",
    "quoted": ",".join(f'"{cell}"' for cell in TUM.replace(".", ",").split()),
    "utf-16": TUM.encode("utf-16"),
    "exponent": TUM.replace(SECONDS, "1.403715524907143169e+09"),
    "another order": f"# qw qx qy qz time [s] x y z\n0.8 0 0 0.6 {SECONDS} 1.5 2 3",
    "euroc": f"{NS},1.5,2,3,0.8,0,0,0.6" + ",0" * 9,
    "uma-vi": f"#timestamp [ns],tx,ty,tz,qw,qx,qy,qz\n{NS},1.5,2,3,0.8,0,0,0.6",
    "4seasons": f"{NS},3,4,6,0,0,0.6,0.8,0.5,2",
    "newer college": f"#sec,nsec,x,y,z,qx,qy,qz,qw\n{TUM.replace('.', ' ', 1).replace(' ', ',')}",
    "timed kitti": f"{SECONDS} {MATRIX}",
    "matrix under a header": (
        "time,x,y,z,r11,r12,r13,r21,r22,r23,r31,r32,r33,note\n"
        f"{SECONDS},1.5,2,3,0.28,-0.96,0,0.96,0.28,0,0,0,1,good"
    ),
    "matrix by columns": (
        "T00 T10 T20 T01 T11 T21 T02 T12 T22 T03 T13 T23 t\n"
        f"0.28 0.96 0 -0.96 0.28 0 0 0 1 1.5 2 3 {SECONDS}"
    ),
    "numbered quaternion": f"t,x,y,z,q0,q1,q2,q3\n{SECONDS},1.5,2,3,0.8,0,0,0.6",
    "rostopic": (
        "%time,field.header.seq,"
        + ",".join(f"field.pose.position.{axis}" for axis in "xyz")
        + "".join(f",field.pose.orientation.{axis}" for axis in "xyzw")
        + f"\n{NS},7,1.5,2,3,0,0,0.6,0.8"
    ),
    "table": f"query,timestamp_ns,x,y,z,qx,qy,qz,qw,accepted\na.png,{NS},1.5,2,3,0,0,0.6,0.8,true",
    "table of poses": f"timestamp,x,y,z,qx,qy,qz,qw\n{TUM.replace(' ', ',')}",
}


@pytest.fixture
def load(tmp_path):
    def save_and_read(content):
        (tmp_path / "poses.txt").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return read_trajectory(tmp_path / "poses.txt")

    return save_and_read


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_pose(load, name):
    trajectory = load(SPELLINGS[name])
    assert trajectory.timestamp_ns.tolist() == [int(NS)]
    assert trajectory.T_world_sensor[0] == pytest.approx(POSE)


def test_rows_that_name_their_frames(load):
    assert load(f"2 {MATRIX}\n5.0 {MATRIX}\n").frame_numbers.tolist() == [2, 5]
    for first in ("0.5", "1403715524"):
        assert load(f"{first} {MATRIX}\n").frame_numbers is None
    named = load("frame tx ty tz qx qy qz qw\n4 1.5 2 3 0 0 0.6 0.8\n")
    assert named.frame_numbers.tolist() == [4] and named.timestamp_ns is None


def test_a_row_of_nan_keeps_its_place(load):
    trajectory = load(f"{MATRIX}\n{'nan ' * 12}\n{MATRIX}\n")
    assert trajectory.timestamp_ns is None
    assert np.isnan(trajectory.T_world_sensor[:, 0, 3]).tolist() == [False, True, False]
    assert len(load(f"{'nan ' * 12}\n{MATRIX}\n")) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no poses"),
        ("1 2 3\n", r"row 1: it has 3 numbers; a pose has 8 \(TUM"),
        (f"# a\n{TUM}\n{TUM}\n{TUM[:-4]}\n", "row 4: it has 7 cells but other rows have 8"),
        (f"{TUM}\n{TUM.replace(' 2 ', ' nan ')}\n", "row 2: a part of the pose is missing"),
        (f"{TUM.replace(' 2 ', ' two ')}\n{TUM}\n", "row 1: `column 3` is 'two'"),
        (f"{TUM.replace(SECONDS, '#DIV/0!')}\n{TUM}\n", "row 1: `timestamp` is '#DIV/0!'"),
        (f"{MATRIX.replace('0.28', '?', 1)}\n{MATRIX}\n", "row 1: `column 1` is '[?]'"),
        (f"{SECONDS} 0 0 0.6 0.8 1.5 2 3", "row 1: its quaternion is not of unit length"),
        ("0.28 0.96 0 -0.96 0.28 0 0 0 1 1.5 2 3", "row 1: its matrix is not a rotation"),
        (f"{NS},1.5,2,3,0.8,0,0,0.6", "add a header"),
        (f"# time x y z w i j k\n{TUM}", "add a header"),
    ],
)
def test_bad_files_name_the_row_and_the_cause(load, content, message):
    with pytest.raises(UserError, match=rf"poses\.txt.*{message}"):
        load(content)


@given(st.integers(0, 1000), st.sampled_from([-(10**9), 0, 1_700_000_000 * 10**9]))
def test_writing_keeps_times_and_micrometres(tmp_path, seed, start_ns):
    rng = np.random.default_rng(seed)
    poses = make_pose(Rotation.random(5, rng).as_matrix(), rng.uniform(0, 9e6, (5, 3)))
    trajectory = Trajectory(start_ns + rng.integers(0, 10**11, 5), poses)
    for write in (write_kitti, write_tum):
        write(tmp_path / "poses", trajectory)
        again = read_trajectory(tmp_path / "poses")
        assert again.T_world_sensor == pytest.approx(poses, abs=1e-6, rel=0)
    assert again.timestamp_ns.tolist() == trajectory.timestamp_ns.tolist()


def test_unanswered_queries(load, tmp_path):
    trajectory = load("query,x,y,outcome\na,,,none\nb,1,2,found\n")
    write_tum(tmp_path / "out", trajectory)
    assert np.loadtxt(tmp_path / "out").tolist() == [1, 1, 2, 0, 0, 0, 0, 1]
    with pytest.raises(UserError, match="frame 1 has no pose"):
        write_kitti(tmp_path / "out", trajectory)


@pytest.mark.parametrize(
    ("name", "separator", "position", "quaternion"),
    [
        ("V102_groundtruth.csv", ",", [1, 2, 3], [5, 6, 7, 4]),
        ("freiburg1_xyz-rgbdslam.txt", None, [1, 2, 3], [4, 5, 6, 7]),
        ("KITTI_00_gt.txt", None, [3, 7, 11], None),
    ],
)
def test_real_files(real_data, name, separator, position, quaternion):
    values = np.loadtxt(real_data / "trajectories" / name, delimiter=separator)
    poses = read_trajectory(real_data / "trajectories" / name).T_world_sensor
    assert np.array_equal(poses[:, :3, 3], values[:, position])
    if quaternion:
        assert np.allclose(poses[:, :3, :3], Rotation.from_quat(values[:, quaternion]).as_matrix())
