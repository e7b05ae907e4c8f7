import os
import re
import shlex
from typing import Any

from pit30m_retrieval.cli.commands.eval import print_result
from pit30m_retrieval.cli.hydra_app import typed_overrides
from pit30m_retrieval.config.composing import Request
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.jobs import train
from pit30m_retrieval.models.encoder import runs_code

_ABOUT_DATA = re.compile(r"\+*data(=|\.(?!path=))")


def run(config: dict[str, Any]) -> float:
    """Returns the best validation score, for a sweeper to raise."""
    request = Request("train", typed_overrides())
    job = train.TrainJob.from_request(request, config)
    result = train.run(job)
    if os.environ.get("RANK", "0") != "0":
        return result.best_score
    for search, scores in result.tests.items():
        print()
        print_result(scores, job.test_folder(search), has_report=True)
    if job.trainer.fast_dev_run:
        print("The trial ran to its end, and kept nothing")
    elif not result.tests:
        print(_next_step(result, job, request))
    return result.best_score


def _next_step(result: train.TrainingResult, job: train.TrainJob, request: Request) -> str:
    """A command to paste: `eval`, or `export` if the table has no queries to score."""
    about_data = [typed.lstrip("+") for typed in request.overrides if _ABOUT_DATA.match(typed)]
    settings = [f"checkpoint={result.best}", *about_data, f"data.path={job.data.path}"]
    if job.loader.on_unreadable == "skip":
        settings.append("loader.on_unreadable=skip")
    if runs_code(job.model):
        settings.append("trust_code=true")
    if not result.can_be_scored:
        settings.append(f"output_dir={job.output_dir / 'map'}")
        return f"To make a map with it: pit30m-retrieval export {shlex.join(settings)}"
    if job.metrics.match_radius_m != MetricSettings().match_radius_m:
        settings.append(f"metrics.match_radius_m={job.metrics.match_radius_m:g}")
    settings.append(f"output_dir={job.output_dir / 'eval'}")
    return f"To score it: pit30m-retrieval eval {shlex.join(settings)}"
