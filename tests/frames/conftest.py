import pytest

from pit30m_retrieval.frames.table_io import read_table


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a table, and read it."""

    def save_and_read(content, name="frames.csv", crs=None):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, crs)

    return save_and_read
