import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torchvision

from pit30m_retrieval import api
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.models.checkpoint import read_checkpoint
from pit30m_retrieval.models.families.cnn import CnnEncoder
from pit30m_retrieval.models.layers import whitening
from pit30m_retrieval.simulation.recording import generate_city
from pit30m_retrieval.training.module import RetrievalModule
from pit30m_retrieval.training.run import supervisor
from pit30m_retrieval.training.schedule import RunState, learning_rate
from pit30m_retrieval.training.settings import OptimizerSettings
from pit30m_retrieval.training.train import train
from pit30m_retrieval.training.validation import Validator


def weights(path):
    return read_checkpoint(path)["state_dict"]


@pytest.fixture
def script_scores(monkeypatch):
    """Makes validation give these scores in turn. Returns the weights that each was given for."""

    def script(*scores):
        seen, validate = [], Validator.__call__

        def scripted(self, encoder, scratch):
            seen.append({name: value.clone() for name, value in encoder.state_dict().items()})
            return validate(self, encoder, scratch) | {"score": scores[len(seen) - 1]}

        monkeypatch.setattr(Validator, "__call__", scripted)
        return seen

    return script


@pytest.mark.slow
def test_training_improves_on_the_untrained_start(tiny_run, logged, tmp_path):
    # The tiny city's 15 queries from one trip are too few to tell learning from luck.
    table = generate_city(
        tmp_path / "city",
        trips_per_split=(6, 3, 0),
        route_length_m=20,
        query_spacing_m=1,
        image_size=(16, 12),
        lidar_size=(16, 180),
    )
    grid = {
        "length_m": 32,
        "width_m": 32,
        "pixels_per_m": 1,
        "slices": 3,
        "z_min_m": -1.5,
        "z_max_m": 4.5,
    }
    model = {"encoder": "bev_cnn", "backbone": "resnet10", "stages": 2, "batch_norm": True}
    settings = tiny_run(
        loss={"name": "infonce", "temperature": 0.2},
        tuples={"negative_min_m": 2, "negatives": 0, "per_batch": 12},
        augment={"drop_share": 0.3},
        optimizer={"lr": 0.003, "schedule": "cosine"},
        trainer={"max_steps": 40},
    )
    train(
        read_table(table), settings.model_copy(update={"model": model | {"grid": grid}}), tmp_path
    )
    errors_m = logged(tmp_path, "val/all/mean_m")
    assert errors_m[40] < 0.75 * errors_m[0]


def test_validation_picks_the_best_checkpoint(city, tiny_run, script_scores, tmp_path):
    seen = script_scores(10, 30, 50, 20, 40)
    best = train(city, tiny_run(validation={"every_steps": 1}), tmp_path).best
    torch.testing.assert_close(weights(best), seen[2], rtol=0, atol=0)
    torch.testing.assert_close(weights(tmp_path / "last.ckpt"), seen[4], rtol=0, atol=0)
    assert any((seen[2][name] != seen[4][name]).any() for name in seen[2])
    assert {path.name for path in tmp_path.iterdir()} == {
        "best.ckpt",
        "last.ckpt",
        "logs",
        "settings.json",
    }


def test_a_plateau_cuts_the_rate_tenfold_and_the_third_ends_the_run(
    city, tiny_run, script_scores, logged, tmp_path
):
    script_scores(10, 20, 20, 15, 25, 5, 5, 5, 5)
    settings = tiny_run(
        validation={"every_steps": 1},
        optimizer={"patience": 2, "patience_epochs": 0},
        trainer={"max_steps": 20},
    )
    train(city, settings, tmp_path)
    rates = list(logged(tmp_path, "train/lr").values())
    assert rates == pytest.approx([1e-3] * 3 + [1e-4] * 3 + [1e-5] * 2)
    for name in ("spread", "positive_distance", "negative_distance", "active_share"):
        assert len(logged(tmp_path, f"train/{name}")) == 8


@pytest.mark.parametrize(("step", "share", "rate"), [(0, 0, 0.25), (3, 0.5, 0.5), (9, 1, 0)])
def test_the_cosine_schedule_warms_up_and_ends_at_zero(step, share, rate):
    settings = OptimizerSettings(lr=1, warmup_steps=3, schedule="cosine")
    assert learning_rate(settings, RunState(step=step), share) == pytest.approx(rate)


def test_the_clock_ends_a_run_with_a_validation(city, tiny_run, logged, monkeypatch, tmp_path):
    steps, step = [], RetrievalModule.training_step
    monkeypatch.setattr(
        RetrievalModule, "training_step", lambda self, batch: steps.append(1) or step(self, batch)
    )
    monkeypatch.setattr(supervisor, "time", SimpleNamespace(monotonic=lambda: 20.0 * len(steps)))
    train(city, tiny_run(trainer={"max_steps": 1000, "max_minutes": 1}), tmp_path)
    assert list(logged(tmp_path, "val/score")) == [0, 3]
    assert read_checkpoint(tmp_path / "last.ckpt")["training"]["state"]["step"] == 3


def test_a_step_averages_its_accumulated_batches(city, tiny_run, logged, monkeypatch, tmp_path):
    losses, gradients, step = [], [], RetrievalModule.training_step

    def recording(self, batch):
        outputs = step(self, batch)
        losses.append(outputs["loss"].item())
        first = next(self.parameters())
        gradients.append(torch.autograd.grad(outputs["loss"], first, retain_graph=True)[0])
        return outputs

    monkeypatch.setattr(RetrievalModule, "training_step", recording)
    train(city, tiny_run(trainer={"max_steps": 2, "accumulate_grad_batches": 3}), tmp_path)
    expected = {1: np.mean(losses[:3]), 2: np.mean(losses[3:])}
    assert len(losses) == 6
    assert logged(tmp_path, "train/loss") == pytest.approx(expected)
    adam = read_checkpoint(tmp_path / "last.ckpt")["training"]["optimizer"]["state"][0]
    assert adam["step"] == 2
    torch.testing.assert_close(
        adam["exp_avg"], (0.09 * sum(gradients[:3]) + 0.1 * sum(gradients[3:])) / 3
    )


def test_mixed_precision_gives_nearly_the_same_loss(city, tiny_run, logged, tmp_path):
    for precision in ("32-true", "bf16-mixed"):
        train(
            city, tiny_run(trainer={"max_steps": 1, "precision": precision}), tmp_path / precision
        )
    full, mixed = (logged(tmp_path / name, "train/loss")[1] for name in ("32-true", "bf16-mixed"))
    assert mixed != full
    assert mixed == pytest.approx(full, abs=0.02)


def test_k_means_runs_on_a_fresh_run_and_never_on_a_resume(city, tiny_run, monkeypatch, tmp_path):
    moved, fit_start = [], CnnEncoder.fit_start

    def recording(self, sample):
        before = torch.cat([value.flatten() for value in self.pooling.parameters()])
        fit_start(self, sample)
        moved.append(not before.equal(torch.cat([v.flatten() for v in self.pooling.parameters()])))

    monkeypatch.setattr(CnnEncoder, "fit_start", recording)
    for steps in (1, 2):
        model = {"pooling": "netvlad", "clusters": 4}
        train(city, tiny_run(model=model, trainer={"max_steps": steps}), tmp_path)
    assert moved == [True]
    assert read_checkpoint(tmp_path / "last.ckpt")["training"]["state"]["step"] == 2


def test_batches_with_nothing_readable_are_counted(tiny_city, tiny_run, logged, tmp_path):
    shutil.copytree(tiny_city.parent, tmp_path / "city")
    for image in tmp_path.glob("city/train_0[01]/*.jpg"):
        image.unlink()
    table = read_table(tmp_path / "city/frames.csv")
    with pytest.raises(UserError, match="on_unreadable=skip"):
        train(table, tiny_run(), tmp_path / "run")
    train(table, tiny_run(loader={"on_unreadable": "skip"}), tmp_path / "run")
    assert logged(tmp_path / "run", "train/inactive_batches")[4] == 4


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"tuples": {"negatives": 0}}, "finds no negative"),
        ({"mining": {"hard_negatives": 2}}, "more than a tuple holds"),
        ({"mining": {"hard_negatives": 1, "cache_size": 2}}, "needs mining.cache_size"),
        ({"tuples": {"positive_radius_m": 1e-4}}, "tuples.positive_radius_m"),
    ],
)
def test_settings_that_cannot_work_leave_no_run_behind(groups, message, city, tiny_run, tmp_path):
    with pytest.raises(UserError, match=message):
        train(city, tiny_run(**groups), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_noise_on_a_slowly_rising_score_makes_no_plateau_within_an_epoch():
    epoch, rng, settings = 1_300_000, np.random.default_rng(0), OptimizerSettings()
    hasty, patient = RunState(), RunState()
    for step in range(0, epoch, 2000):
        score = 20 * step / epoch + rng.normal(0, 0.5)
        hasty.step = patient.step = step
        hasty.record_validation(score, settings.patience)
        patient.record_validation(score, settings.patience, settings.patience_epochs * epoch)
    assert hasty.plateau_cuts > 10 and patient.plateau_cuts == 0
    assert learning_rate(settings, hasty, 0.5) == pytest.approx(1e-5)


def test_validation_sees_the_whitening_that_best_ckpt_has(
    city, tiny_run, script_scores, monkeypatch, tmp_path
):
    monkeypatch.setattr(whitening, "_MIN_FRAMES", 16)
    seen = script_scores(10, 30, 20)
    settings = tiny_run(model={"whitening_size": 8}, validation={"every_steps": 2})
    best = train(city, settings, tmp_path).best
    assert [len(state["whitening.weight"]) for state in seen] == [8, 8, 8]
    torch.testing.assert_close(weights(best), seen[1], rtol=0, atol=0)
    assert len(weights(tmp_path / "last.ckpt")["whitening.weight"]) == 0


@pytest.mark.slow
def test_the_default_image_network_learns_with_the_triplet_loss(logged, tmp_path):
    sizes = {"image_size": (48, 32), "lidar_size": (2, 8)}
    table = generate_city(tmp_path / "city", trips_per_split=(6, 3, 0), route_length_m=80, **sizes)
    # In place of ImageNet's weights: from the plain random start, ResNet-50 needs far more steps.
    torch.manual_seed(0)
    torch.save(
        torchvision.models.resnet50(zero_init_residual=True).state_dict(), tmp_path / "start"
    )
    model = {"stages": 3, "weights": str(tmp_path / "start"), "image_size": [32, 48]}
    recipe = ["tuples.far_share=0.75", "augment.colour=0.3", "optimizer.schedule=cosine"]
    api.train(table, tmp_path / "run", recipe, model=model, trainer={"max_steps": 80})
    errors_m, scores = (logged(tmp_path / "run", f"val/{name}") for name in ("all/mean_m", "score"))
    assert errors_m[80] < 0.5 * errors_m[0] and scores[80] > scores[0] + 5
