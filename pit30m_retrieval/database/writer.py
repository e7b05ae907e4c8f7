"""Building a database from a stream of descriptors."""

from pathlib import Path

from pit30m_retrieval.database.appending import check_write_mode
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.segment_writer import SegmentWriter


class DatabaseWriter(SegmentWriter):
    """Takes one descriptor for each of `frames`, in their order, and then `finish`.

    Nothing at `path` changes for readers until then. Leaving the `with` block without `finish`
    discards what was written. With `append`, the frames join the map that is there, in its dtype.
    """

    def finish(self) -> Database:
        return self.finish_as(Database)


def map_to_extend(path: Path, *, append: bool, overwrite: bool) -> Database | None:
    check_write_mode(append=append, overwrite=overwrite)
    return Database.open(path) if append else None
