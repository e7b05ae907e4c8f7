"""Descriptors and answers that are saved as they are made, so that a stopped job can go on."""

import hashlib
import io
import logging
import pickle
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pit30m_retrieval.database.storage.parts import Parts
from pit30m_retrieval.datamodules.encoding import EncodedBatch
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.distributed.sharing import for_all_ranks
from pit30m_retrieval.files import write_aside
from pit30m_retrieval.localization.estimates import Estimates
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses
from pit30m_retrieval.localization.evidence.view import View

log = logging.getLogger(__name__)

# From rows of the queries, and what is known of them so far, to their estimates.
Answer = Callable[[np.ndarray, np.ndarray], Estimates]

_CLASSES = {kind.__name__: kind for kind in (Estimates, Hypotheses, View)}


def embed_missing(
    parts: Parts, rows: range, embed: Callable[[int, int], Iterator[EncodedBatch]]
) -> None:
    """Fill the parts' gaps among these rows. All ranks embed, and the first saves."""

    def find_gaps() -> list[range]:
        parts.drop_unusable(rows)
        return parts.missing(rows)

    gaps = for_all_ranks(find_gaps)
    if done := len(rows) - sum(map(len, gaps)):
        log.info("Resuming: %d of %d frames are already described", done, len(rows))
    for gap in gaps:
        pieces = ((batch.readable, batch.descriptors) for batch in embed(gap.start, gap.stop))
        if ranks.rank() == 0:
            parts.save(gap.start, pieces)
        else:
            deque(pieces, maxlen=0)
    ranks.barrier()


def saving(answer: Answer, folder: Path) -> Answer:
    """`answer`, which works only for arguments that `folder` holds no sound answer to."""

    def saved_or_new(rows: np.ndarray, known: np.ndarray) -> Estimates:
        path = folder / f"{hashlib.sha256(rows.tobytes() + known.tobytes()).hexdigest()[:24]}.saved"
        with suppress(Exception):  # missing; or damaged, which surfaces as almost any error type
            saved: Estimates = _Reader(io.BytesIO(zlib.decompress(path.read_bytes()))).load()
            return saved
        _Writer(content := io.BytesIO()).dump(found := answer(rows, known))
        with write_aside(path) as aside:
            aside.write_bytes(zlib.compress(content.getbuffer(), 1))  # which adds a checksum
        return found

    return saved_or_new


class _Writer(pickle.Pickler):
    """Arrays become plain values, so that reading them calls none of NumPy's code by name."""

    def persistent_id(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray | np.generic):
            return None
        content = value.tolist() if value.dtype == object else value.tobytes()
        return value.dtype.str, value.shape, content


class _Reader(pickle.Unpickler):
    def persistent_load(self, saved: Any) -> Any:
        dtype, shape, content = saved
        if isinstance(content, list):
            return np.fromiter(content, object)
        return np.frombuffer(content, dtype).reshape(shape).copy()[()]

    def find_class(self, module: str, name: str) -> type:
        return _CLASSES[name]
