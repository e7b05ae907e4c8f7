"""Faster stand-ins for `encoder.embed`. Each is used only if it agrees with float32."""

import copy
import importlib.util
import logging
from functools import partial
from typing import Literal, get_args

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch.nn import functional

from pit30m_retrieval.errors import check_choice
from pit30m_retrieval.models.deployment.inference import Embed, in_steps, steps_per_frame
from pit30m_retrieval.models.deployment.openvino_network import OpenVinoNetwork, cpu_supports
from pit30m_retrieval.models.deployment.runtimes import import_runtime, reason_of
from pit30m_retrieval.models.encoder import Encoder

log = logging.getLogger(__name__)

Precision = Literal["float32", "bfloat16", "float16", "int8"]

_NEXT_SAFER = {"int8": "bfloat16", "bfloat16": "float32", "float16": "float32"}
_SAMPLED_FRAMES = 32  # half calibrate int8, and the others are compared
_FLOAT32_FRAMES, _FLOAT32_TOLERANCE = 2, 1e-4  # it is either wrong, or differs by rounding
# Of the usual distance from a compared frame to the nearest other. A cosine would not do: a
# network's descriptors can all lie within 0.999 of each other. On the val splits of London and
# KITTI 00, recall held up to 0.3 and had lost 6 points at 0.6 (benchmarks/precision.py).
MAX_ERROR_SHARE = 0.2
# Compiling costs what OpenVINO saves in about this many, for ResNet-50, Lite0 and PointNetVLAD.
_STEPS_WORTH_COMPILING = 32


class _UnfitError(Exception):
    """Why a precision cannot be used."""


def frames_to_sample(precision: str) -> int:
    check_choice("precision", precision, get_args(Precision))
    return _FLOAT32_FRAMES if precision == "float32" else _SAMPLED_FRAMES


def is_worth_compiling(encoder: Encoder, inputs: torch.Tensor, frames: int) -> bool:
    """Judged by sizes and not by the clock, so that a job repeats exactly."""
    if frames * steps_per_frame(encoder, inputs) < _STEPS_WORTH_COMPILING:
        return False
    if not _has_openvino():
        log.info("On a CPU, `pip install '.[openvino]'` makes %s twice as fast", encoder.name)
    return _has_openvino()


def has_bfloat16(device: torch.device) -> bool:
    """Without instructions of its own, bfloat16 is several times slower than float32."""
    if device.type == "cpu":
        return torch.cpu._is_avx512_bf16_supported()
    return device.type != "cuda" or torch.cuda.is_bf16_supported(including_emulation=False)


def checked_embed(
    encoder: Encoder, precision: str, sample: torch.Tensor, live: bool = False
) -> Embed:
    """In `precision`, or the next safer one that agrees with torch's float32 on the `sample`.

    It is for the encoder's present weights, and leaves the encoder as it is.
    """
    plain = in_steps(encoder)
    if precision == "int8" and encoder.device.type == "cpu":
        import_runtime("nncf", "openvino")
    has_network = any(True for _ in encoder.parameters())
    if not has_network or len(sample) < frames_to_sample("float32"):
        why = "there are too few frames to check" if has_network else "it has no network"
        log.info("%s runs as usual, as %s", encoder.name, why)
        return plain
    expected = None
    while precision != "float32" or (encoder.device.type == "cpu" and _has_openvino()):
        compared = sample[:_FLOAT32_FRAMES] if precision == "float32" else sample[1::2]
        try:
            fast = stand_in(encoder, precision, sample[::2], live)
            if expected is None or precision == "float32":
                expected = _one_by_one(plain, compared)
            _compare(precision, _one_by_one(fast, compared), expected)
        except _UnfitError as problem:
            safer = _NEXT_SAFER.get(precision)
            log.warning(
                "%s cannot run in %s: %s; it falls back to %s",
                *(encoder.name, precision if safer else "OpenVINO", problem, safer or "torch"),
            )
            if not safer:
                break
            precision = safer
        else:
            log.info("%s runs in %s, checked on %d frames", encoder.name, precision, len(compared))
            return partial(_without_overflow, fast, plain)
    return plain


def stand_in(encoder: Encoder, precision: str, calibration: torch.Tensor, live: bool) -> Embed:
    """Unchecked: by OpenVINO on a CPU that has it, and otherwise by torch's autocast."""
    device = encoder.device
    if device.type == "cpu" and _has_openvino():
        if not cpu_supports(precision):
            raise _UnfitError("this CPU has no instructions for it")
        twin = _sharing_weights(encoder)
        # Pooling and whitening, which need their float32, stay with torch.
        network = getattr(twin, "backbone", twin)
        network.forward = OpenVinoNetwork(network, precision, live)
        embed: Embed = twin.embed
    elif precision == "int8":
        raise _UnfitError("that is for CPUs")
    elif has_bfloat16(device) if precision == "bfloat16" else device.type != "cpu":
        embed = in_steps(encoder, getattr(torch, precision))
    else:
        raise _UnfitError(f"{device} has no instructions for it")
    try:
        embed(calibration if precision == "int8" else calibration[:1])
    except Exception as error:  # a network can fail to trace or convert in any way
        raise _UnfitError(reason_of(error)) from error
    return lambda inputs: functional.normalize(torch.from_numpy(embed(inputs)), dim=1).numpy()


def error_share(found: np.ndarray, expected: np.ndarray) -> float:
    """The RMS error, over the median distance from a frame to the nearest that differs."""
    apart = cdist(expected, expected)
    nearest = np.median(np.where(apart > 1e-6, apart, np.inf).min(axis=1))
    error = np.sqrt(np.square(found - expected).sum(axis=1).mean())
    return float(error / nearest) if np.isfinite(nearest) else np.inf


def _compare(precision: str, found: np.ndarray, expected: np.ndarray) -> None:
    if precision == "float32":
        if not (gap := np.linalg.norm(found - expected, axis=1).max()) <= _FLOAT32_TOLERANCE:
            raise _UnfitError(f"its descriptors are {gap:.2g} from torch's")
    elif np.isinf(share := error_share(found, expected)):
        raise _UnfitError("too few of the frames differ to check it")
    elif not share <= MAX_ERROR_SHARE:
        raise _UnfitError(
            f"its descriptors are off by {share:.0%} of the distance between frames, "
            f"and {MAX_ERROR_SHARE:.0%} is allowed"
        )


def _one_by_one(embed: Embed, inputs: torch.Tensor) -> np.ndarray:
    """The user's batches may be smaller than the sample, for lack of memory."""
    return np.concatenate([embed(frame) for frame in inputs.split(1)])


def _without_overflow(fast: Embed, plain: Embed, inputs: torch.Tensor) -> np.ndarray:
    """A frame unlike the sample can exceed the range of float16."""
    descriptors = fast(inputs)
    return descriptors if np.isfinite(descriptors).all() else plain(inputs)


def _sharing_weights(encoder: Encoder) -> Encoder:
    shared = {id(tensor): tensor for tensor in (*encoder.parameters(), *encoder.buffers())}
    return copy.deepcopy(encoder, shared).eval()


def _has_openvino() -> bool:
    return importlib.util.find_spec("openvino") is not None
