import os
import signal
import threading

import numpy as np
import pytest
import torch

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.checkpoint import read_checkpoint
from pit30m_retrieval.training.module import RetrievalModule
from pit30m_retrieval.training.run.interruption import HeldSignals
from pit30m_retrieval.training.train import train


def saved_step(folder):
    return read_checkpoint(folder / "last.ckpt")["training"]["state"]["step"]


@pytest.fixture
def before_batch(monkeypatch):
    """`before_batch(number, action)` acts once. Returns the list of the batches trained on."""

    def arrange(number=None, action=None):
        batches = []

        def acting(self, batch):
            batches.append(batch)
            if len(batches) == number:
                action()
            return step(self, batch)

        monkeypatch.setattr(RetrievalModule, "training_step", acting)
        return batches

    step = RetrievalModule.training_step
    return arrange


@pytest.fixture
def handle():
    usual = {
        number: signal.getsignal(number)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR2)
    }
    yield signal.signal
    for number, handler in usual.items():
        signal.signal(number, handler)


class Dropping(torch.nn.Sequential):
    def __init__(self):
        super().__init__(torch.nn.Conv2d(3, 4, 8, 8), torch.nn.Dropout(), torch.nn.Flatten())


@pytest.mark.slow
def test_ctrl_c_saves_and_the_resumed_run_equals_an_unbroken_one(
    city, tiny_run, before_batch, handle, monkeypatch, tmp_path
):
    handle(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(torch.nn, "Dropping", Dropping, raising=False)
    settings = tiny_run(
        trainer={"accumulate_grad_batches": 2},
        validation={"every_steps": 2},
        augment={"colour": 0.5},
        optimizer={"schedule": "cosine"},
    ).model_copy(
        update={
            "model": {
                "encoder": "module",
                "network": {"_target_": "torch.nn.Dropping"},
                "image_size": [32, 32],
            }
        }
    )
    train(city, settings, tmp_path / "unbroken")
    before_batch(3, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        train(city, settings, tmp_path / "broken")
    assert saved_step(tmp_path / "broken") == 2  # just before a validation, which is made up for
    train(city, settings, tmp_path / "broken")

    ours, theirs = (read_checkpoint(tmp_path / run / "last.ckpt") for run in ("broken", "unbroken"))
    torch.testing.assert_close(ours["state_dict"], theirs["state_dict"], rtol=0, atol=0)
    states = [run["training"]["state"] | {"elapsed_s": 0} for run in (ours, theirs)]
    assert states[0] == states[1]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR2])
def test_a_signal_reaches_its_handler_after_the_save(
    number, city, tiny_run, before_batch, handle, tmp_path
):
    found = []
    handle(number, lambda *_: found.append(saved_step(tmp_path)))
    before_batch(3, lambda: signal.raise_signal(number))
    train(city, tiny_run(), tmp_path)
    assert (found, saved_step(tmp_path)) == ([3], 4)


def test_a_signal_is_not_held_for_long(handle):
    arrived = threading.Event()
    handle(signal.SIGUSR2, lambda *_: arrived.set())
    with HeldSignals(longest_hold_s=0.01).holding():
        os.kill(os.getpid(), signal.SIGUSR2)
        assert any(arrived.wait(0.01) for _ in range(3000))


@pytest.mark.parametrize(
    ("environment", "steps_taken"),
    [
        ({}, 2),
        ({"SLURM_RESTART_COUNT": "1"}, 1),
        ({"SUBMITIT_EXECUTOR": "slurm"}, 1),
        ({"SLURM_RESTART_COUNT": "1", "SLURM_JOB_ID": "8"}, 2),
    ],
)
def test_overwrite_spares_only_a_requeued_jobs_own_work(
    environment, steps_taken, city, tiny_run, before_batch, monkeypatch, tmp_path
):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    train(city, tiny_run(trainer={"max_steps": 1}), tmp_path)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    batches = before_batch()
    train(city, tiny_run(trainer={"max_steps": 2}), tmp_path, overwrite=True)
    assert len(batches) == steps_taken


def test_another_runs_folder_is_refused_and_left_alone(city, tiny_run, tmp_path):
    train(city, tiny_run(trainer={"max_steps": 1}), tmp_path)
    before = [path.read_bytes() for path in tmp_path.glob("*.ckpt")]
    for group, name in (("optimizer", "lr"), ("validation", "max_queries")):
        with pytest.raises(UserError, match=f"differs in {group}.{name}"):
            train(city, tiny_run(**{group: {name: 1}}), tmp_path)
    with pytest.raises(UserError, match="differs in the training frames"):
        train(city.take(np.arange(1, len(city))), tiny_run(), tmp_path)
    assert [path.read_bytes() for path in tmp_path.glob("*.ckpt")] == before
