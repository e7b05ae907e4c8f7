import importlib

import pytest
import yaml
from hydra import initialize_config_dir

from pit30m_retrieval.conf_folder import CONF_DIR, group_choices
from pit30m_retrieval.config.composing import compose
from pit30m_retrieval.jobs.evaluate import EvalJob
from pit30m_retrieval.jobs.train import TrainJob
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.training.loss import build_loss
from pit30m_retrieval.training.settings import TrainingSettings


@pytest.fixture(scope="module", autouse=True)
def _one_hydra():
    with initialize_config_dir(str(CONF_DIR), version_base="1.3"):
        yield


def test_the_yaml_defaults_are_the_python_defaults():
    config = compose("train", ["data.path=frames.csv"])
    job, python = TrainJob.parse(config), TrainingSettings(model=config["model"])
    for name in TrainingSettings.model_fields.keys() - {"model", "loss", "seed", "logger"}:
        assert getattr(job, name) == getattr(python, name)
        assert config[name].keys() == type(getattr(python, name)).model_fields.keys()
    assert (job.seed, job.logger) == (python.seed, python.logger)
    assert build_loss(job.loss) == build_loss(python.loss)


@pytest.mark.parametrize("mode", ["global", "gps"])
def test_the_search_defaults_are_the_python_defaults(mode):
    job = EvalJob.parse(compose("eval", ["data.path=frames.csv", f"search={mode}"]))
    assert job.search == SearchSettings(mode=mode)


@pytest.mark.parametrize("name", group_choices("loss"))
def test_the_loss_defaults_are_the_python_defaults(name):
    written = yaml.safe_load((CONF_DIR / "loss" / f"{name}.yaml").read_text())
    assert written == {"name": name, **build_loss({"name": name}).model_dump()}


@pytest.mark.parametrize(
    "choice",
    [f"{group}={name}" for group in ("experiment", "model") for name in group_choices(group)],
)
def test_every_choice_composes_and_parses(choice):
    needed = ["model.network._target_=torch.nn.Flatten"] if choice == "model=module" else []
    needed += ["model.weights=published.mat"] if choice.endswith("netvlad_oob") else []
    job = TrainJob.parse(compose("train", [choice, "data.path=frames.csv", *needed]))
    module = importlib.import_module(f"pit30m_retrieval.models.encoders.{job.model['encoder']}")
    module.EncoderSettings.parse(
        {k: v for k, v in job.model.items() if k not in ("name", "encoder")}
    )
    assert job.tuples.negatives or not build_loss(job.loss).needs_negatives
    assert job.mining.hard_negatives <= job.tuples.negatives
