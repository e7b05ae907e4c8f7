"""Maps that last only as long as the evaluations that search them."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.mapping.export import export_map
from pit30m_retrieval.mapping.map_check import with_map_check
from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.models.encoder import Encoder


class MapRecipe(NamedTuple):
    adapt: bool
    seed: int
    check: bool


class TemporaryMaps(ExitStack):
    """The maps of one table, one for each encoder. All ranks enter it together."""

    def __init__(self, scratch: Path | None = None) -> None:
        """Ranks on several nodes need a `scratch` folder that all of them see."""
        super().__init__()
        self._scratch = scratch
        self._maps: dict[tuple[str, MapRecipe], Database] = {}

    def export(
        self, encoder: Encoder, frames: FrameTable, loader: LoaderSettings, recipe: MapRecipe
    ) -> Database:
        if (key := (fingerprint(encoder), recipe)) not in self._maps:
            path = self.new_folder()
            stored = export_map(encoder, frames, path, loader, adapt=recipe.adapt, seed=recipe.seed)
            if stored is not None and recipe.check:
                with_map_check(stored, frames)
            ranks.barrier()  # the first rank has finished it
            self._maps[key] = Database.open(path)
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
        self.push(_wait_for_readers)
        return Path(ranks.from_first_rank(folder))


def _wait_for_readers(error_type: object, *_: object) -> None:
    if error_type is None:  # after an error, the other ranks would never come
        ranks.barrier()
