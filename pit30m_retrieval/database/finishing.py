"""The end of an export, which the same call takes up again if it was stopped."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.storage.parts import Parts
from pit30m_retrieval.database.storage.transaction import explain_write_errors
from pit30m_retrieval.database.writer import DatabaseWriter


@dataclass
class Finishing:
    """Text files to attach with the frames, and whether more work on the stored map follows.

    If it does, a marker says that the frames are stored, until the caller is `done`.
    """

    notes: Mapping[str, str] = field(default_factory=dict)
    more_follows: bool = False
    _marked: Parts | None = None

    def store(self, writer: DatabaseWriter, parts: Parts, *, append: bool) -> Database:
        with explain_write_errors(writer.path):
            for name, text in self.notes.items():
                writer.attach(name).write_text(text, encoding="utf-8")
            parts.mark_stored_as(writer.segment_name)
        database = writer.finish()
        parts.remove_descriptors(others_too=not append)  # those of an append may be another job's
        return self.resume(database, parts)

    def resume(self, database: Database, parts: Parts) -> Database:
        parts.remove_descriptors(others_too=False)
        if self.more_follows:
            self._marked = parts
        else:
            parts.remove()
        return database

    def done(self) -> None:
        if self._marked:
            self._marked.remove()


JUST_STORE = Finishing()
