"""Maps that last only as long as the evaluations that search them."""

import hashlib
import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.finishing import Finishing
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed import ranks, slurm
from pit30m_retrieval.distributed.sharing import for_all_ranks, on_first_rank
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files.lock import hold_lock
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.mapping.export import export_map
from pit30m_retrieval.mapping.map_check import with_map_check
from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.settings import FROM_CONF, Settings

log = logging.getLogger(__name__)

_WORK_NAME, _LOCK_NAME = ".eval.partial", ".eval.lock"


class MapForm(Settings, conf="_map"):
    """How a map holds its descriptors."""

    dtype: Literal["float32", "float16"] = FROM_CONF
    dim: Annotated[int, Field(ge=2)] | None = FROM_CONF  # one value of unit length is a mere sign
    index: str = FROM_CONF


class MapRecipe(MapForm):
    adapt: bool
    seed: int
    check_map: bool


class TemporaryMaps(ExitStack):
    """The maps of one table, one for each encoder. All ranks enter it together."""

    def __init__(self, scratch: Path | None = None, resume: bool = False) -> None:
        """Ranks on several nodes need a `scratch` folder that all of them see.

        With `resume`, the work stays there if the block fails, and a later one goes on with it.
        """
        super().__init__()
        self._scratch, self._resume = scratch, resume
        self._maps: dict[str, Database] = {}

    @cached_property
    def saved_work(self) -> Path | None:
        """The folder for all that a later block could go on with."""
        if not (self._resume and self._scratch):
            return None
        folder = self._scratch / _WORK_NAME
        on_first_rank(lambda: self.enter_context(_until_done(folder)))
        self.push(self._let_go)
        return folder

    def export(
        self, encoder: Encoder, frames: FrameTable, loader: LoaderSettings, recipe: MapRecipe
    ) -> Database:
        key = hashlib.sha256(f"{fingerprint(encoder)} {recipe}".encode()).hexdigest()[:16]
        if key not in self._maps:
            path = self.saved_work / f"map-{key}" if self.saved_work else self.new_folder()
            options = recipe.model_dump(exclude={"check_map"})
            options |= {"overwrite": True, "finishing": Finishing(more_follows=True)}
            stored = export_map(encoder, frames, path, loader, **options)
            assert stored is not None  # there is one shard
            self._maps[key] = (
                for_all_ranks(lambda: with_map_check(stored, frames))
                if recipe.check_map
                else stored
            )
        return self._maps[key]

    def new_folder(self) -> Path:
        """The same on every rank. It is removed at the end, when none reads it any more."""
        folder = ""
        if ranks.rank() == 0:
            if self._scratch:
                self._scratch.mkdir(parents=True, exist_ok=True)
            folder = self.enter_context(
                tempfile.TemporaryDirectory(".partial", ".map-", self._scratch)
            )
        self.push(self._let_go)
        return Path(ranks.from_first_rank(folder))

    def _let_go(self, error_type: object, *_: object) -> None:
        """NFS does not remove a folder while any rank has one of its files mapped."""
        self._maps.clear()
        if error_type is None:  # after an error, the other ranks would never come
            ranks.barrier()


@contextmanager
def _until_done(folder: Path) -> Iterator[None]:
    """Keep other evaluations out. After a failure the folder stays, if it holds any work."""
    if folder.is_symlink():
        raise UserError(f"{folder} is a link, and the evaluation would empty it; remove the link")
    busy = f"another evaluation is at work in {folder.parent}; choose another output_dir"
    with hold_lock(folder.with_name(_LOCK_NAME), busy, slurm.lock_wait_s()):
        if folder.exists():
            log.warning(
                "going on from the work saved in %s; if the frames' files or your own code have "
                "changed since, delete that folder and run again",
                folder,
            )
        is_done = False
        try:
            yield
            is_done = True
        finally:
            if is_done or not any(p.is_file() and p.stat().st_size for p in folder.rglob("*")):
                shutil.rmtree(folder, ignore_errors=True)
