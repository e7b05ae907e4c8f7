"""Hydra's SLURM launcher, with checks before a job is submitted and the truth about its end."""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import submitit
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus
from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf, SlurmQueueConf
from hydra_plugins.hydra_submitit_launcher.submitit_launcher import SlurmLauncher
from omegaconf import OmegaConf
from omegaconf.errors import InterpolationResolutionError

from pit30m_retrieval.cli.preflight import check_inputs, check_settings
from pit30m_retrieval.config.composing import plain_config
from pit30m_retrieval.console import start_logging
from pit30m_retrieval.errors import UserError

log = logging.getLogger(__name__)

_ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "PREEMPTED"}
_ENDED |= {"NODE_FAIL", "BOOT_FAIL", "DEADLINE"}
_FORGOTTEN = "FORGOTTEN"  # by the controller, some minutes after the end
_LONGEST_POLL_S = 60.0  # all of a cluster's users share one controller


def replace_hydras_launcher() -> None:
    """Hydra takes new launchers only from a package `hydra_plugins`, which every app would load."""
    Plugins.instance().class_name_to_class[SlurmQueueConf._target_] = CheckingLauncher


class CheckingLauncher(SlurmLauncher):
    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        start_logging()
        calls = []
        for number, overrides in enumerate(map(list, job_overrides), initial_job_idx):
            self._check(overrides)
            calls.append((overrides, "hydra.sweep.dir", number, "", Singleton.get_state()))
        jobs = self._executor().map_array(self, *zip(*calls, strict=True))
        for job in jobs:
            log.info("Submitted job %s; its logs are in %s", job.job_id, job.paths.folder)
        return list(map(_outcome, jobs, job_overrides))

    def __call__(self, *arguments: Any, **named: Any) -> JobReturn:
        """Runs in each task. Hydra would hand a failure back as a result, with exit code 0."""
        logging.getLogger("submitit").propagate = False  # it writes to the job's log itself
        result = super().__call__(*arguments, **named)
        if result.status == JobStatus.FAILED:
            restarts = os.environ.get("SLURM_RESTART_COUNT", "0")
            failure = _failure_file(submitit.JobEnvironment().paths.folder, restarts)
            with failure.open("a") as file:  # the first task to fail names the cause
                print(*str(result._return_value).splitlines() or ["see its log"], file=file)
            sys.exit(1)
        return result

    def _check(self, overrides: list[str]) -> None:
        assert self.hydra_context is not None and self.config is not None
        composed = self.hydra_context.config_loader.load_sweep_config(self.config, overrides)
        own = OmegaConf.masked_copy(composed, [str(name) for name in composed if name != "hydra"])
        try:
            config = plain_config(own)
        except InterpolationResolutionError:  # such as ${oc.env:SLURM_JOB_ID}, known only later
            return
        check_settings(composed.hydra.job.config_name, config)
        # A job's setup may stage its data, and a job that it waits for may write them.
        if (
            self.params["setup"] is None
            and "dependency" not in self.params["additional_parameters"]
        ):
            check_inputs(config)

    def _executor(self) -> submitit.AutoExecutor:
        params = dict(self.params)
        folder, requeues = params.pop("submitit_folder"), params.pop("max_num_timeout")
        further = {name.replace("-", "_") for name in params["additional_parameters"]}
        if params["mem_gb"] or params["mem_per_gpu"] or {"mem", "mem_per_gpu"} & further:
            params["mem_per_cpu"] = None  # sbatch takes only one of the three
        # The other tasks would wait for one that failed, and keep their GPUs meanwhile.
        params["srun_args"] = ["--kill-on-bad-exit=1"]
        if cores := params["cpus_per_task"]:  # from SLURM 22.05, srun does not take it from sbatch
            params["srun_args"].append(f"--cpus-per-task={cores}")
        executor = submitit.AutoExecutor(folder, "slurm", slurm_max_num_timeout=requeues)
        shared = BaseQueueConf.__dataclass_fields__
        executor.update_parameters(
            **{name if name in shared else f"slurm_{name}": value for name, value in params.items()}
        )
        return executor


def _failure_file(folder: Path, restarts: str) -> Path:
    """What goes wrong while a job is stopped for a requeue says nothing about its next start."""
    return folder / f"failure-{restarts}.txt"


def _outcome(job: submitit.Job[JobReturn], overrides: Sequence[str]) -> JobReturn:
    state, restarts = _wait_for_end(job.job_id)
    if state in ("COMPLETED", _FORGOTTEN):
        return job.task(0).result()
    said = f"job {job.job_id} ended as {state}"
    if (failure := _failure_file(job.paths.folder, restarts)).exists():
        said += ": " + failure.read_text().partition("\n")[0]
    error = UserError(f"{said} (its logs are in {job.paths.folder})")
    return JobReturn(overrides, status=JobStatus.FAILED, _return_value=error)


def _wait_for_end(job_id: str) -> tuple[str, str]:
    """The job's last state and its restarts. It asks squeue, as not every cluster has sacct."""
    command = ["squeue", "--noheader", "--states=all", "--Format=State,RestartCnt", "-j", job_id]
    start_s = time.monotonic()
    while True:
        answer = subprocess.run(command, capture_output=True, text=True, check=False)
        words = answer.stdout.split()
        if words and words[0] in _ENDED:
            return words[0], words[1]
        if "Invalid job id" in answer.stderr or not (words or answer.returncode):
            return _FORGOTTEN, ""
        time.sleep(min(1 + (time.monotonic() - start_s) / 50, _LONGEST_POLL_S))
