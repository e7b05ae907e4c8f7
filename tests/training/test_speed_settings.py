from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.checkpoint import fingerprint, load_encoder
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.training import health
from pit30m_retrieval.training.assembly import assemble, choose_frames
from pit30m_retrieval.training.run.trainer import build_trainer
from pit30m_retrieval.training.train import train


def test_the_pace_leaves_out_the_time_between_steps(monkeypatch):
    # Two batches, each awaited for 1 s and worked on for 3 s, with a validation between them.
    monkeypatch.setattr(health, "perf_counter", iter([10, 11, 14, 100, 101, 104]).__next__)
    pace = health.Pace()
    pace.start_waiting()
    pace.start_batch(12)
    pace.end_batch()
    pace.start_waiting()
    pace.start_batch(12)
    assert pace.drain() == {"frames_per_s": 3, "data_wait_share": 0.25}


def test_the_speed_settings_reach_torch_and_leave_the_weights_alone(
    city, tiny_run, logged, tmp_path, monkeypatch
):
    seen = []

    def look(*_):
        seen.append((torch.backends.cuda.matmul.fp32_precision, torch.backends.cudnn.benchmark))

    def compile_noting(forward):
        def noting(inputs):
            look()
            (descriptors := forward(inputs)).register_hook(look)
            return descriptors

        return noting

    class AtValidation(Callback):
        on_validation_start = look

    monkeypatch.setattr(torch, "compile", compile_noting)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
    before = torch.backends.cuda.matmul.fp32_precision
    on = dict.fromkeys(("tf32", "benchmark", "compile", "sync_batchnorm"), True)
    for name, trainer in (("plain", {}), ("fast", on)):
        settings = tiny_run(trainer={"max_steps": 1} | trainer)
        train(city, settings.model_copy(update={"callbacks": [AtValidation()]}), tmp_path / name)
    assert seen == [(before, False), ("tf32", True), ("tf32", True), (before, True)]
    plain, fast = (load_encoder(tmp_path / name / "last.ckpt") for name in ("plain", "fast"))
    assert fingerprint(plain) == fingerprint(fast)
    assert logged(tmp_path / "fast", "train/frames_per_s")[1] > 0
    assert 0 < logged(tmp_path / "fast", "train/data_wait_share")[1] < 1


def test_shared_batch_norm_is_refused_on_several_cpus(tiny_run, monkeypatch):
    monkeypatch.setattr(ranks, "world_size", lambda: 2)
    supervisor = SimpleNamespace(settings=tiny_run(trainer={"sync_batchnorm": True}))
    with pytest.raises(UserError, match="among GPUs only"):
        build_trainer(supervisor, [], {})


def test_shared_batch_norm_keeps_frozen_statistics(tiny_run):
    encoder = new_encoder(tiny_run(model={"train_from": "layer1"}).model, 0)
    shared = torch.nn.SyncBatchNorm.convert_sync_batchnorm(encoder).train()
    assert not shared.backbone.net.bn1.training


def test_a_rank_without_a_whole_tuple_still_meets_the_others_at_each_norm(city, tiny_run):
    settings = tiny_run()
    encoder = torch.nn.SyncBatchNorm.convert_sync_batchnorm(new_encoder(settings.model, 0))
    module, data = assemble(encoder, choose_frames(city, settings, None), settings)
    batch, met = next(iter(data.train_dataloader())), []
    encoder.backbone.net.bn1.weight.register_hook(lambda _: met.append("backward"))
    encoder.backbone.net.bn1.register_forward_hook(lambda *_: met.append("forward"))
    loss, _ = module._loss_of(replace(batch, readable=np.zeros_like(batch.readable)))
    loss.backward()
    assert met == ["forward", "backward"] and loss == 0
