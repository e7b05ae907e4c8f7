import ast
import gc
import io
import re
import threading
from pathlib import Path

import numpy as np
import pytest

import pit30m_retrieval
from pit30m_retrieval.frames.storage import npy

VALUES = np.arange(6.0).reshape(2, 3)


def archive():
    np.savez_compressed(content := io.BytesIO(), values=VALUES)
    return content.getvalue()


READERS = {
    "npy": lambda path: npy.parse_npy(path.read_bytes()),
    "mapped": npy.map_npy,
    "npz": lambda path: npy.read_npz(archive(), ["values"])[0],
    "own npz": lambda path: npy.load_own_npz(archive())["values"],
}


@pytest.mark.parametrize("reader", READERS)
def test_a_read_survives_another_thread_that_parses_meanwhile(reader, tmp_path, monkeypatch):
    """Python 3.11.7 switches threads when it collects garbage half-way through a syntax tree."""
    np.save(tmp_path / "values.npy", VALUES)
    parse, interrupted = ast.parse, []

    def parse_in_another_thread(*_):
        thread = threading.Thread(target=parse, args=["1"])
        thread.start()
        thread.join()

    def parse_interrupted_once(source, *arguments, **options):
        if interrupted:
            return parse(source, *arguments, **options)
        interrupted.append(source)
        thresholds = gc.get_threshold()
        gc.callbacks.append(parse_in_another_thread)
        gc.set_threshold(1, 10**6, 10**6)
        try:
            return parse(source, *arguments, **options)
        finally:
            gc.set_threshold(*thresholds)
            gc.callbacks.remove(parse_in_another_thread)

    with monkeypatch.context() as patch:
        patch.setattr(ast, "parse", parse_interrupted_once)
        found = READERS[reader](tmp_path / "values.npy")
    assert "descr" in interrupted[0]
    np.testing.assert_array_equal(found, VALUES)


def test_no_other_module_reads_a_header():
    reads = re.compile(r"np\.load\(|format\.read_|open_memmap\(")
    sources = Path(pit30m_retrieval.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if reads.search(path.read_text())] == ["npy.py"]
