import importlib

import pytest
from hydra import initialize_config_dir

from pit30m_retrieval.conf_folder import CONF_DIR, group_choices
from pit30m_retrieval.config.composing import Request, compose
from pit30m_retrieval.jobs.train import TrainJob
from pit30m_retrieval.models.encoder import build_encoder
from pit30m_retrieval.settings import Settings
from pit30m_retrieval.training.loss import build_loss


@pytest.fixture(scope="module", autouse=True)
def _one_hydra():
    with initialize_config_dir(str(CONF_DIR), version_base="1.3"):
        yield


def test_the_command_lists_every_training_setting():
    config = compose("train", ["data.path=frames.csv"])
    for name, value in TrainJob.parse(config):
        if isinstance(value, Settings) and name != "data":
            assert config[name].keys() - {"_target_"} == type(value).model_fields.keys()


def test_a_setting_at_its_default_changes_no_descriptor():
    plain, spelt_out = (
        build_encoder({"encoder": "spectral", **more})
        for more in ({}, {"spectrum": {"range_m": 30}})
    )
    assert (
        plain.spec
        == spelt_out.spec
        == build_encoder(compose("eval", ["model=spectral"])["model"]).spec
    )
    assert plain.spec["spectrum"] == {"range_m": 30, "pixels": 128, "radii": 64, "angles": 96}


@pytest.mark.parametrize(
    "choice",
    [f"{group}={name}" for group in ("experiment", "model") for name in group_choices(group)],
)
def test_every_choice_composes_and_parses(choice):
    needed = ["model.network._target_=torch.nn.Flatten"] if choice == "model=module" else []
    needed += ["model.weights=published.mat"] if choice.endswith("netvlad_oob") else []
    job = TrainJob.parse(compose("train", [choice, "data.path=frames.csv", *needed]))
    module = importlib.import_module(f"pit30m_retrieval.models.encoders.{job.model['encoder']}")
    listed = {k: v for k, v in job.model.items() if k not in ("name", "encoder")}
    assert module.EncoderSettings.parse(listed).model_dump().keys() == listed.keys()
    assert job.tuples.negatives or not build_loss(job.loss).needs_negatives
    assert job.mining.hard_negatives <= job.tuples.negatives


@pytest.mark.parametrize(
    ("typed", "sensors"),
    [("model=resnet50", "image"), ("model=spectral", None), ("data.sensors=both", "both")],
)
def test_a_camera_trains_on_pit30m_with_its_own_poses(typed, sensors):
    request = Request("train", ["data=pit30m", "data.path=copy", typed])
    assert TrainJob.from_request(request).data.sensors == sensors
