"""`config.yaml`: the resolved settings that made an output folder."""

from pathlib import Path

import yaml

from pit30m_retrieval import __version__
from pit30m_retrieval.files import write_text
from pit30m_retrieval.settings import Settings, as_plain

_HEADING = "# The settings of `pit30m-retrieval "


def write_config(folder: Path, command: str, job: Settings) -> None:
    """A `config.yaml` of the user's, or of another command, stays: ours then names its command."""
    heading = f"{_HEADING}{command}`"
    for name in ("config.yaml", f"config.{command.replace(' ', '-')}.yaml"):
        if _is_free(folder / name, heading):
            settings = yaml.safe_dump(as_plain(job), sort_keys=False, allow_unicode=True)
            write_text(folder / name, f"{heading}, version {__version__}\n{settings}")
            return


def remove_later_steps(folder: Path, command: str) -> None:
    """Records such as that of `export geometry`, once the results that they added to are gone."""
    for path in folder.glob(f"config.{command}-*.yaml"):
        if _is_free(path, f"{_HEADING}{command} "):
            path.unlink()


def _is_free(path: Path, heading: str) -> bool:
    if not path.is_file():
        return not path.exists()
    with path.open("rb") as file:
        return file.read(len(heading)) == heading.encode()
