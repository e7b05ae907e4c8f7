"""Checkpoints: one file that rebuilds an encoder and its preprocessing, offline."""

import hashlib
import io
import json
import os
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_aside
from pit30m_retrieval.models.encoder import Encoder, build_encoder, runs_code
from pit30m_retrieval.settings import expand_home

FORMAT = "pit30m-retrieval checkpoint"
FORMAT_VERSION = 1
# Where a checkpoint of a user's own Lightning Trainer holds our heading.
LIGHTNING_KEY = "pit30m_retrieval"


def heading(encoder: Encoder) -> dict[str, Any]:
    return {"format": FORMAT, "format_version": FORMAT_VERSION, "model": encoder.spec}


def save_checkpoint(
    path: Path, encoder: Encoder, training: Mapping[str, Any] | None = None
) -> None:
    """`training` is what a run needs to resume: tensors and plain containers only."""
    content = {
        **heading(encoder),
        "state_dict": {name: tensor.cpu() for name, tensor in encoder.state_dict().items()},
        "training": training,
    }
    # A Python file turns a full disk into an OSError; torch's own writer hides the cause.
    with write_aside(path) as aside, aside.open("wb") as file:
        torch.save(content, file)


def require_free_of_code(state: Any, what: str) -> None:
    """Refuse to save what `load_tensors` would refuse to read."""
    try:
        torch.save(state, buffer := io.BytesIO())
        torch.load(io.BytesIO(buffer.getvalue()), map_location="cpu", weights_only=True)
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise UserError(
            f"{what} holds more than tensors and plain values, and a checkpoint holds no code; "
            "return only those from it"
        ) from error


def load_tensors(path: Path, what: str) -> Any:
    """A file from `torch.save`, with nothing unpickled but tensors and plain containers."""
    if not path.is_file():
        raise UserError(f"{what} {path} is not a file; check the path")
    try:
        _verify_checksums(path)
        return torch.load(path, map_location="cpu", weights_only=True)
    except (PermissionError, MemoryError):  # the file itself may be sound
        raise
    except pickle.UnpicklingError as error:
        raise UserError(
            f"{what} {path} holds more than tensors and plain values, or is no torch file; "
            "it is not loaded, because that could run code"
        ) from error
    except Exception as error:  # damaged bytes surface as almost any error type
        raise UserError(f"{what} {path} is damaged or cut short; copy it again") from error


def _verify_checksums(path: Path) -> None:
    """Torch writes checksums but never reads them, so a flipped bit would load as a weight."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                if member.CRC:  # torch can be told to write none
                    with archive.open(member) as content:  # raises at the end of a damaged one
                        while content.read(2**20):
                            pass


def read_checkpoint(path: Path) -> dict[str, Any]:
    content = load_tensors(path, "checkpoint")
    if isinstance(content, dict) and isinstance(content.get(LIGHTNING_KEY), dict):
        weights = {
            name.removeprefix("encoder."): tensor
            for name, tensor in content.get("state_dict", {}).items()
            if name.startswith("encoder.")
        }
        content = {**content[LIGHTNING_KEY], "state_dict": weights, "training": None}
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise UserError(
            f"{path} is not a pit30m-retrieval checkpoint; "
            "to start from a backbone's weights, pass it as model.weights="
        )
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise UserError(
            f"{path} has checkpoint format {version}, and this release reads "
            f"up to {FORMAT_VERSION}; upgrade pit30m-retrieval"
        )
    for part, kind in (("format_version", int), ("model", dict), ("state_dict", dict)):
        if not isinstance(content.get(part), kind):
            raise UserError(f"checkpoint {path} is damaged: it has no `{part}`; copy it again")
    return content


def require_trust(path: Path, model: Mapping[str, Any], trust_code: bool) -> None:
    if runs_code(model) and not trust_code:
        raise UserError(
            f"{path} builds its network by calling {json.dumps(model.get('network'))}; "
            "if you trust that, add trust_code=true"
        )


def load_encoder(path: str | os.PathLike[str], trust_code: bool = False) -> Encoder:
    """The encoder in a checkpoint, on the CPU and in evaluation mode. Nothing is downloaded.

    Args:
        path: a checkpoint from `train`, or one that Lightning saved from `lightning_modules`.
        trust_code: also open one made with `model=module`, which runs the code that it names.
    """
    path = expand_home(Path(path))
    content = read_checkpoint(path)
    require_trust(path, content["model"], trust_code)
    with torch.random.fork_rng(devices=[]):  # the caller's random numbers stay as they were
        encoder = build_encoder(content["model"])
    try:
        encoder.load_state_dict(content["state_dict"])
    except RuntimeError as error:
        raise UserError(f"the weights in {path} do not fit the model that it describes") from error
    return encoder.eval()


def fingerprint(encoder: Encoder) -> str:
    """Equal for two encoders only if their settings and weights are.

    Null settings do not count, so a later release can add one and still extend an old map.
    """
    settings = {name: value for name, value in encoder.spec.items() if value is not None}
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name, tensor in sorted(encoder.state_dict().items()):
        digest.update(name.encode())
        digest.update(_bytes_of(tensor))
    return digest.hexdigest()


def _bytes_of(tensor: torch.Tensor) -> bytes:
    if tensor.dtype == torch.bfloat16:  # which NumPy lacks
        tensor = tensor.view(torch.int16)
    return tensor.cpu().numpy().tobytes()
