"""Reading a log's files, and telling a fault of the data from one of the server."""

import io
import zipfile
from collections import Counter
from dataclasses import dataclass, field

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage.access import MissingFileError, is_url, read_bytes
from pit30m_retrieval.frames.storage.failures import DeniedError

_IN_DOUBT = "files that the server denied or sent garbled (each run asks for them again)"


@dataclass
class LogFiles:
    faults: Counter[str] = field(default_factory=Counter)  # by the words that report them
    in_doubt: list[str] = field(default_factory=list)  # done without, yet perhaps there next time

    def read(self, location: str, max_bytes: int, optional: bool = False) -> bytes | None:
        """None for a file to do without. One out of reach must not change the dataset."""
        try:
            content = read_bytes(location, max_bytes, cached=False)
        except MissingFileError:
            return None
        except UserError as error:
            if not (optional and isinstance(error, DeniedError)):
                raise UserError(
                    f"cannot read {location}: {error}; "
                    "the logs read so far are kept for the next run"
                ) from error
        else:
            if not is_url(location) or _is_of_its_kind(content, location):
                return content
        self.in_doubt.append(location)
        self.faults[_IN_DOUBT] += 1
        return None


def _is_of_its_kind(content: bytes, location: str) -> bool:
    if location.endswith(".npz"):
        return zipfile.is_zipfile(io.BytesIO(content))
    if location.endswith(".npy"):
        return content.startswith(b"\x93NUMPY") and content.endswith(b".")  # a pickle's last byte
    return b"extrinsics_object::pose_offset" in content
