"""An encoder's network as an ONNX file, which is kept only if it agrees with torch."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_aside
from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.models.deployment.runtimes import import_runtime, quiet, reason_of
from pit30m_retrieval.models.encoder import Encoder

_TOLERANCE = 1e-3  # on the distance between two descriptors of unit length
_NO_ONNX_FORM = {
    "vlad": "its SIFT features come from OpenCV, and their number varies",
    "densevlad": "it selects a varying number of SIFT features in each image",
    "orb_bow": "its ORB features come from OpenCV",
    "sparse_voxel": "ONNX has no sparse convolution",
}


def export_onnx(encoder: Encoder, path: Path) -> float:
    """Write the network, without its preprocessing. Returns its largest distance from torch."""
    if why := _NO_ONNX_FORM.get(encoder.spec["encoder"]):
        raise UserError(
            f"{encoder.name} cannot be written as ONNX: {why}; deploy it with Localizer"
        )
    for module in ("onnx", "onnxscript"):
        import_runtime(module, "onnx")
    runtime = import_runtime("onnxruntime", "onnx")
    runtime.disable_telemetry_events()
    inputs = torch.stack([encoder.preprocess(reading) for reading in _readings(encoder, 5)])
    model = _trace(encoder.eval(), inputs[:2].contiguous())
    for key, value in (("model", json.dumps(encoder.spec)), ("fingerprint", fingerprint(encoder))):
        model.metadata_props.add(key=key, value=value)
    content = model.SerializeToString()
    try:
        session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
        # Other readings and batch sizes than those that were traced.
        batches = (inputs[2:], inputs[:1])
        results = [session.run(None, {"inputs": batch.numpy()})[0] for batch in batches]
    except Exception as error:  # ONNX Runtime's errors share no base class
        raise _cannot(encoder, error) from error
    expected = np.concatenate([encoder.embed(batch) for batch in batches])
    gap = float(np.linalg.norm(np.concatenate(results) - expected, axis=1).max())
    if not gap <= _TOLERANCE:
        raise UserError(
            f"the ONNX form of {encoder.name} is {gap:.2g} from torch's descriptors, so it was not "
            "written; deploy it with Localizer"
        )
    with write_aside(path) as aside:
        aside.write_bytes(content)
    return gap


def _trace(encoder: Encoder, inputs: torch.Tensor) -> Any:
    try:
        with quiet(), torch.no_grad():
            program: Any = torch.onnx.export(
                encoder,
                (inputs,),
                dynamo=True,
                verbose=False,
                input_names=["inputs"],
                output_names=["descriptors"],
                dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
            )
        return program.model_proto
    except Exception as error:  # a user's network can fail to trace in any way
        raise _cannot(encoder, error.__cause__ or error) from error


def _cannot(encoder: Encoder, error: BaseException) -> UserError:
    return UserError(
        f"{encoder.name} cannot be written as ONNX: {reason_of(error)}; deploy it with Localizer"
    )


def _readings(encoder: Encoder, count: int) -> Iterator[np.ndarray]:
    """Blocks of colour, or clouds that have points at every range from centimetres up."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        if encoder.sensor == "image":
            yield rng.integers(256, size=(30, 40, 3), dtype=np.uint8).repeat(8, 0).repeat(8, 1)
        else:
            xyz = rng.normal(size=(20_000, 3)) * 10 ** rng.uniform(-1.5, 1.5, (20_000, 1))
            points = np.column_stack([xyz * [1, rng.uniform(0.5, 1), 0.2], rng.random(len(xyz))])
            yield points.astype(np.float32)
