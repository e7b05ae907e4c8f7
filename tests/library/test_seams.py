import csv
import logging
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint

from pit30m_retrieval import UserError, lightning_modules, load_encoder, train
from pit30m_retrieval.cli import hydra_app
from pit30m_retrieval.models.checkpoint import fingerprint, read_checkpoint
from pit30m_retrieval.training.validation import Validator

STEP_LR = {"_target_": "torch.optim.lr_scheduler.StepLR", "step_size": 1, "gamma": 0.5}
PLATEAU = {"_target_": "torch.optim.lr_scheduler.ReduceLROnPlateau", "patience": 1}


def logged(name, folder="run"):
    logs = sorted(Path(folder).glob("logs/*/metrics.csv"))
    rows = [row for log in logs for row in csv.DictReader(log.read_text().splitlines())]
    return {int(row["step"]): float(row[name]) for row in rows if row.get(name)}


def saved(folder="run"):
    return read_checkpoint(Path(folder, "last.ckpt"))


@pytest.fixture
def run(tiny_city, small):
    def run(folder="run", steps=2, **settings):
        return train(tiny_city, folder, **small | {"trainer.max_steps": steps} | settings)

    return run


@pytest.fixture
def typed(tiny_city):
    rules = ["tuples.positive_radius_m=2", "tuples.negative_min_m=4", "trainer.log_every_steps=1"]
    size = ["experiment=smoke", "model.stages=1", "validation.max_map_frames=30"]
    return ["train", *size, *rules, f"data.path={tiny_city}", "output_dir=run"]


@pytest.fixture
def flat_scores(monkeypatch):
    validate = Validator.__call__
    monkeypatch.setattr(Validator, "__call__", lambda *given: validate(*given) | {"score": 5.0})


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.rand(()) + 1)

    def forward(self, tuples):
        return (self.scale * (tuples.anchors * (tuples.negatives - tuples.positives)).sum(2)).exp()


class Counting(Callback):
    def __init__(self):
        self.steps = []

    def on_train_batch_end(self, trainer, *_):
        self.steps.append(trainer.global_step)

    def state_dict(self):
        return {"steps": self.steps}

    def load_state_dict(self, state):
        self.steps = state["steps"]


def test_sgd_with_clipping_moves_the_weights_by_rate_times_limit(typed, run_cli):
    sgd = ["optimizer._target_=torch.optim.SGD", "optimizer.lr=0.5", "optimizer.momentum=0.9"]
    weights = []
    for steps in (0, 1):
        result = run_cli(
            *typed, *sgd, "+trainer.gradient_clip_val=0.01", f"trainer.max_steps={steps}"
        )
        assert result.code == 0, result.err
        weights.append(
            torch.nn.utils.parameters_to_vector(load_encoder("run/last.ckpt").parameters())
        )
    assert (weights[1] - weights[0]).norm().item() == pytest.approx(0.5 * 0.01, rel=0.01)
    assert saved()["training"]["optimizer"]["param_groups"][0]["momentum"] == 0.9


@pytest.mark.parametrize(
    ("scheduler", "rates"), [(STEP_LR, [1, 0.5, 0.25, 0.125]), (PLATEAU, [1, 1, 1, 0.1])]
)
def test_a_resume_restores_the_users_objects(scheduler, rates, run, flat_scores):
    counters = []
    for folder, steps in (("unbroken", 4), ("run", 2), ("run", 4)):
        counters.append(Counting())
        own = {"loss": Scaled, "callbacks": [counters[-1]], "scheduler": scheduler}
        run(folder, steps, **own, **{"validation.every_steps": 1})
    assert list(logged("train/lr").values()) == pytest.approx([1e-4 * rate for rate in rates])
    assert counters[-1].steps == [1, 2, 3, 4]
    ours, theirs = saved(), saved("unbroken")
    torch.testing.assert_close(ours["state_dict"], theirs["state_dict"], rtol=0, atol=0)
    torch.testing.assert_close(ours["training"]["loss"], theirs["training"]["loss"], rtol=0, atol=0)
    assert len(ours["training"]["optimizer"]["state"]) == 1 + len(
        list(load_encoder("run/best.ckpt").parameters())
    )


def test_early_stopping_ends_a_run_for_good(typed, run_cli, flat_scores):
    stop = {"_target_": "pytorch_lightning.callbacks.EarlyStopping", "monitor": "val/score"}
    callback = [f"callbacks.stop.{key}={value}" for key, value in (stop | {"patience": 1}).items()]
    for _ in range(2):
        assert run_cli(*typed, *callback, "validation.every_steps=1").code == 0
        assert list(logged("val/score")) == [0, 1, 2]
    assert run_cli(*typed, "validation.every_steps=1", "trainer.max_steps=3").code == 0
    assert list(logged("val/score")) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"trainer.accumulate_grad_batches": 2}, "trainer.accumulate_grad_batches"),
        ({"trainer.gradient_clip_val": 1}, "trainer.gradient_clip_val"),
        ({"trainer.gradient_clip_algorithm": "value"}, "trainer.gradient_clip_algorithm"),
        ({"trainer.precision": "bf16-mixed"}, "trainer.precision"),
        ({"validation.every_steps": 1}, "validation.every_steps"),
        ({"optimizer": torch.optim.SGD}, "optimizer._target_"),
        ({"scheduler": STEP_LR}, "scheduler._target_"),
        ({"callbacks": [Counting()]}, "callbacks"),
        ({"loss": Scaled()}, "loss.name"),
    ],
)
def test_a_resume_refuses_what_changes_the_run(change, name, run):
    run(steps=0)
    with pytest.raises(UserError, match=f"differs in {name};"):
        run(**change)


def test_watching_callbacks_loggers_and_a_profiler_may_join_a_run(run):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    run(steps=1)
    callbacks = [EarlyStopping("val/score"), ModelCheckpoint("mine", "a", monitor="val/score")]
    run(steps=3, callbacks=callbacks, logger="tensorboard", **{"trainer.profiler": "simple"})
    events = EventAccumulator(str(next(Path("run/tensorboard").iterdir()))).Reload()
    shown = {event.step: event.value for event in events.Scalars("train/loss")}
    assert shown == pytest.approx({step: logged("train/loss")[step] for step in (2, 3)})
    assert "training_step" in Path("run/fit-profile.txt").read_text()
    assert fingerprint(load_encoder("mine/a.ckpt")) == fingerprint(load_encoder("run/last.ckpt"))


def test_a_logger_is_made_from_its_target(typed, run_cli):
    logger = ["logger._target_=pytorch_lightning.loggers.CSVLogger", "logger.save_dir=mine"]
    assert run_cli(*typed, *logger, "logger.name=logs", "trainer.max_steps=1").code == 0
    assert logged("train/loss", "mine") == logged("train/loss") != {}


def test_init_from_brings_the_weights_and_the_model(run, tiny_city, run_cli):
    first = run()
    rules = ["tuples.negative_max_m=null", "trainer.max_steps=0", "model.image_size=[40,40]"]
    result = run_cli("train", f"init_from={first.best}", *rules, f"data.path={tiny_city}")
    assert result.code == 0, result.err
    before, after = read_checkpoint(first.best), saved("outputs/train")
    torch.testing.assert_close(after["state_dict"], before["state_dict"], rtol=0, atol=0)
    assert after["model"] == before["model"] | {"image_size": [40, 40]}
    with pytest.raises(UserError, match="does not fit model=resnet50"):
        run("other", init_from=first, **{"model.stages": 2})


def test_a_trial_keeps_nothing(typed, run_cli):
    result = run_cli(*typed, "trainer.fast_dev_run=true")
    assert result.code == 0 and "Step 1," in result.err and "Step 2," not in result.err
    assert list(Path().iterdir()) == []


def test_a_sweeper_gets_the_best_score(typed, run_cli, monkeypatch):
    returned, run_job = [], hydra_app._run_job
    monkeypatch.setattr(hydra_app, "_run_job", lambda config: returned.append(run_job(config)))
    run_cli(*typed, "trainer.max_steps=1")
    assert returned == [max(logged("val/score").values())]


def test_a_state_that_holds_code_is_refused_before_any_work(run):
    class Holding(Callback):
        def state_dict(self):
            return {"log": logging.getLogger()}

    with pytest.raises(UserError, match="a checkpoint holds no code"):
        run(callbacks=[Holding()])
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("trainer.max_stpes=1", "trainer.max_stpes is not a setting"),
        ("trainer.val_check_interval=1", "use validation.every_steps"),
        ("optimizer.momentun=1", "momentun"),
        ("optimizer._target_=torch.optim.Nope", "torch.optim.Nope could not be made"),
        ("scheduler.gamma=1", "add scheduler._target_"),
        ("callbacks.a._target_=builtins.dict", "not a pytorch_lightning.Callback"),
        ("loss=no_such.Loss", "No module named 'no_such'"),
        ("loss.margn=1", "loss.margn is not a setting"),
        ("logger.projekt=a", "logger.projekt is not a setting"),
        ("init_from=missing.ckpt", "missing.ckpt is not a file"),
    ],
)
def test_a_wrong_seam_gives_one_line_and_leaves_nothing(setting, message, typed, run_cli):
    result = run_cli(*typed, setting)
    assert result.code == 1 and message in result.err.splitlines()[-1]
    assert list(Path().iterdir()) == []


def test_an_own_trainer_gets_new_batches_each_epoch_and_the_schedule(tiny_city, small):
    anchors, rates = {}, []

    class Watching(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            anchors.setdefault(trainer.current_epoch, []).extend(batch.rows[::3].tolist())
            rates.append(trainer.optimizers[0].param_groups[0]["lr"])

    cosine = {"lr": 1e-3, "schedule": "cosine"}
    module, data = lightning_modules(
        tiny_city, **small, optimizer=cosine, **{"tuples.per_batch": 45}
    )
    trainer = Trainer(max_epochs=2, callbacks=[Watching()], logger=False, enable_progress_bar=False)
    trainer.fit(module, data)
    assert anchors[0] != anchors[1] and {*anchors[0]} == {*anchors[1]} == {*data.source.anchors}
    assert rates == pytest.approx([1e-3, 0.8536e-3, 0.5e-3, 0.1464e-3], rel=1e-3)
    assert {"train/loss", "val/score"} < trainer.callback_metrics.keys()
    score = trainer.callback_metrics["val/score"].item()
    assert trainer.validate(module, data, verbose=False)[0]["val/score"] == score
    assert torch.cat(trainer.predict(module, data)).shape == (90, 64)
