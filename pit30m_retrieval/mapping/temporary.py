"""Maps that last only as long as the evaluations that search them."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.mapping.export import export_map
from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.models.encoder import Encoder


class TemporaryMaps(ExitStack):
    """The maps of one table, one for each encoder. All ranks enter it together."""

    def __init__(self, scratch: Path | None = None) -> None:
        """Ranks on several nodes need a `scratch` folder that all of them see."""
        super().__init__()
        self._scratch = scratch
        self._maps: dict[str, Database] = {}

    def export(self, encoder: Encoder, frames: FrameTable, loader: LoaderSettings) -> Database:
        if (key := fingerprint(encoder)) not in self._maps:
            path = Path(ranks.from_first_rank(self._new_folder() if ranks.rank() == 0 else ""))
            export_map(encoder, frames, path, loader)
            ranks.barrier()  # the first rank has finished it
            self.push(_wait_for_readers)
            self._maps[key] = Database.open(path)
        return self._maps[key]

    def _new_folder(self) -> str:
        if self._scratch:
            self._scratch.mkdir(parents=True, exist_ok=True)
        return self.enter_context(tempfile.TemporaryDirectory(".partial", ".map-", self._scratch))


def _wait_for_readers(error_type: object, *_: object) -> None:
    if error_type is None:  # after an error, the other ranks would never come
        ranks.barrier()
