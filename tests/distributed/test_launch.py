import os

import pytest

from pit30m_retrieval.distributed import launch as launching
from pit30m_retrieval.distributed.launch import Hardware, launch
from pit30m_retrieval.errors import UserError

SIXTH_OF_EIGHT = {
    "SLURM_JOB_ID": "1230042",
    "SLURM_PROCID": "5",
    "SLURM_NODEID": "1",
    "SLURM_LOCALID": "1",
    "SLURM_STEP_NUM_TASKS": "8",
    "SLURM_STEP_TASKS_PER_NODE": "4(x2)",
    "SLURM_STEP_NODELIST": "gpu[017,020-021]",
}


@pytest.fixture
def how_it_runs(monkeypatch):
    """Launches in this environment, but starts no process and meets no other."""

    def run(environment, **hardware):
        ways = []
        monkeypatch.setattr(os, "environ", dict(environment))
        monkeypatch.setattr(launching, "_run_in_group", lambda *_: ways.append("joins"))
        monkeypatch.setattr(launching, "_spawn", lambda *_: ways.append("spawns"))
        launch(lambda: ways.append("alone"), Hardware(**hardware))
        return ways

    return run


@pytest.mark.parametrize(
    ("nodes", "first"),
    [("gpu[017,020-021]", "gpu017"), ("a7,b[1-2]", "a7"), ("r[2-3]n[05-08]-ib,x", "r2n05-ib")],
)
def test_tasks_meet_on_the_first_node(nodes, first, how_it_runs):
    how_it_runs(SIXTH_OF_EIGHT | {"SLURM_STEP_NODELIST": nodes}, devices=4, num_nodes=2)
    assert os.environ["MASTER_ADDR"] == first


def test_processes_are_started_only_where_nothing_else_has(how_it_runs, monkeypatch):
    assert how_it_runs({}) == ["alone"]
    assert how_it_runs({"LOCAL_RANK": "1", "WORLD_SIZE": "2"}, devices=2) == ["joins"]
    assert how_it_runs({"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2"}, devices=2) == ["spawns"]
    from_a_shell = SIXTH_OF_EIGHT | {"SLURM_PTY_PORT": "1"}
    for is_terminal, way in ((True, "spawns"), (False, "joins")):
        monkeypatch.setattr(os, "isatty", lambda _, answer=is_terminal: answer)
        assert how_it_runs(from_a_shell, devices=8) == [way]


def test_tasks_fill_the_nodes_in_order_where_slurm_says_no_more(how_it_runs):
    kept = ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_STEP_NODELIST")
    how_it_runs({name: SIXTH_OF_EIGHT[name] for name in kept}, devices=2, num_nodes=4)
    assert (os.environ["GROUP_RANK"], os.environ["LOCAL_RANK"]) == ("2", "1")


def test_more_tasks_than_devices_are_refused(how_it_runs):
    with pytest.raises(UserError, match="is 4, but 8 were started"):
        how_it_runs(SIXTH_OF_EIGHT, devices=4)
    with pytest.raises(UserError, match="a node has 5 tasks"):
        how_it_runs(SIXTH_OF_EIGHT | {"SLURM_STEP_TASKS_PER_NODE": "3,5"}, devices=4, num_nodes=2)
