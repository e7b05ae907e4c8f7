"""Handing a command's jobs to SLURM, through Hydra's submitit launcher."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from omegaconf import OmegaConf

from pit30m_retrieval.errors import UserError, import_extra

_NEED_SLURM = {"slurm", "submitit_slurm"}
_NEED_SUBMITIT = {*_NEED_SLURM, "local", "submitit_local"}


def prepare_launcher(arguments: Sequence[str]) -> list[str]:
    """Check what the chosen launcher needs, and return the arguments that make Hydra use it."""
    OmegaConf.register_new_resolver("gpu_count", _gpu_count, replace=True)
    chosen = {typed.partition("=")[2] for typed in arguments if typed.startswith("hydra/launcher=")}
    if chosen & _NEED_SUBMITIT:
        import_extra("hydra_plugins.hydra_submitit_launcher", "slurm")
    if not chosen or {"--cfg", "-c", "--info", "-i"}.intersection(arguments):
        return list(arguments)
    if chosen & _NEED_SLURM:
        if not shutil.which("sbatch"):
            raise UserError(
                "this machine has no sbatch; submit from a SLURM login node, "
                "or rehearse here with hydra/launcher=local"
            )
        from pit30m_retrieval.cli.slurm_launcher import replace_hydras_launcher

        replace_hydras_launcher()
    return [*arguments, "--multirun"]  # without it, Hydra would train on the login node


@contextmanager
def submission_errors() -> Iterator[None]:
    """A job that SLURM refused, cancelled or ran out of time is no bug of ours."""
    try:
        yield
    except RuntimeError as error:
        if not type(error).__module__.startswith("submitit."):
            raise
        reason = " ".join(str(error).strip().splitlines()[:2])
        raise UserError(f"{reason} (the jobs' logs are in output_dir/.submitit)") from None


def _gpu_count(accelerator: str, devices: int) -> int | None:
    return None if accelerator == "cpu" else devices
