import numpy as np
import pytest

from pit30m_retrieval.database.attachments import add_attachment
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.errors import UserError


@pytest.fixture
def database(tmp_path):
    return Database.from_arrays(tmp_path / "map", np.eye(3), np.eye(3)[:, :2])


def attach(database, name, text):
    with add_attachment(database, name) as path:
        path.write_text(text)


def test_attachments_accumulate_and_replace_their_namesakes(database):
    for name, text in [("a.txt", "old"), ("b.txt", "other"), ("a.txt", "new")]:
        attach(database, name, text)
    reopened = Database.open(database.path)
    reopened.verify()
    assert reopened.attachment("a.txt").read_text() == "new"
    assert sorted(path.read_text() for path in database.path.rglob("*.txt")) == ["new", "other"]
    reopened.attachment("b.txt").write_text("OTHER")
    with pytest.raises(UserError, match=r"b\.txt does not match its checksum"):
        reopened.verify()


def test_a_failed_block_attaches_nothing(database):
    before = sorted(database.path.rglob("*"))
    with pytest.raises(KeyError), add_attachment(database, "a.txt") as path:
        path.write_text("half")
        raise KeyError
    with pytest.raises(UserError, match="nothing was written"), add_attachment(database, "a.txt"):
        pass
    assert sorted(database.path.rglob("*")) == before


def test_a_replaced_map_gets_no_attachment_of_the_old_one(database):
    Database.from_arrays(database.path, np.eye(2), np.eye(2), overwrite=True)
    with pytest.raises(UserError, match="was replaced"):
        attach(database, "a.txt", "stale")
    assert Database.open(database.path).attachment("a.txt") is None
