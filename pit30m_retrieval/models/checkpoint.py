"""Checkpoints: one file that rebuilds an encoder and its preprocessing, offline."""

import hashlib
import json
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_aside
from pit30m_retrieval.models.encoder import Encoder, build_encoder, runs_code

FORMAT = "pit30m-retrieval checkpoint"
FORMAT_VERSION = 1


def save_checkpoint(
    path: Path, encoder: Encoder, training: Mapping[str, Any] | None = None
) -> None:
    """`training` is what a run needs to resume: tensors and plain containers only."""
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "model": encoder.spec,
        "state_dict": {name: tensor.cpu() for name, tensor in encoder.state_dict().items()},
        "training": training,
    }
    # A Python file turns a full disk into an OSError; torch's own writer hides the cause.
    with write_aside(path) as aside, aside.open("wb") as file:
        torch.save(content, file)


def load_tensors(path: Path, what: str) -> Any:
    """A file from `torch.save`, with nothing unpickled but tensors and plain containers."""
    if not path.is_file():
        raise UserError(f"{what} {path} is not a file; check the path")
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise UserError(
            f"{what} {path} holds more than tensors and plain values, or is no torch file; "
            "it is not loaded, because that could run code"
        ) from error
    except Exception as error:  # damaged bytes surface as almost any error type
        raise UserError(f"{what} {path} is damaged or cut short; copy it again") from error


def read_checkpoint(path: Path) -> dict[str, Any]:
    content = load_tensors(path, "checkpoint")
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise UserError(
            f"{path} is not a pit30m-retrieval checkpoint; "
            "to start from a backbone's weights, pass it as model.weights="
        )
    if content["format_version"] > FORMAT_VERSION:
        raise UserError(
            f"{path} has checkpoint format {content['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}; upgrade pit30m-retrieval"
        )
    return content


def load_encoder(path: Path, trust_code: bool = False) -> Encoder:
    content = read_checkpoint(path)
    if runs_code(content["model"]) and not trust_code:
        raise UserError(
            f"{path} builds its network by calling {json.dumps(content['model'].get('network'))}; "
            "if you trust that, add trust_code=true"
        )
    encoder = build_encoder(content["model"])
    try:
        encoder.load_state_dict(content["state_dict"])
    except RuntimeError as error:
        raise UserError(f"the weights in {path} do not fit the model that it describes") from error
    return encoder.eval()


def fingerprint(encoder: Encoder) -> str:
    """Equal for two encoders only if their settings and weights are."""
    digest = hashlib.sha256(json.dumps(encoder.spec, sort_keys=True).encode())
    for name, tensor in sorted(encoder.state_dict().items()):
        digest.update(name.encode())
        digest.update(tensor.cpu().contiguous().numpy().tobytes())
    return digest.hexdigest()
