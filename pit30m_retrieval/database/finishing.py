"""The end of an export, which the same call takes up again if it was stopped."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.storage.parts import Parts
from pit30m_retrieval.database.storage.transaction import explain_write_errors
from pit30m_retrieval.database.writer import DatabaseWriter


@dataclass(frozen=True)
class Finishing:
    """Text files to attach with the frames, and the work that needs the stored map."""

    notes: Mapping[str, str] = field(default_factory=dict)
    work: Callable[[Database], Database] = lambda database: database

    def store(self, writer: DatabaseWriter, parts: Parts, *, append: bool) -> Database:
        with explain_write_errors(writer.path):
            for name, text in self.notes.items():
                writer.attach(name).write_text(text, encoding="utf-8")
            parts.mark_stored_as(writer.segment_name)
        database = writer.finish()
        parts.remove_descriptors(others_too=not append)  # those of an append may be another job's
        return self.resume(database, parts)

    def resume(self, database: Database, parts: Parts) -> Database:
        """Until the work is done, the parts' marker says that the frames are stored."""
        parts.remove_descriptors(others_too=False)
        database = self.work(database)
        parts.remove()
        return database


JUST_STORE = Finishing()
