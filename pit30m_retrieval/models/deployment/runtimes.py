"""Importing ONNX Runtime, OpenVINO and NNCF, each of which would otherwise report its use."""

import contextlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from types import ModuleType

from pit30m_retrieval.errors import import_extra


def import_runtime(module: str, extra: str) -> ModuleType:
    """They report when they are imported, so their own switches would come too late."""
    os.environ.update(ORT_DISABLE_TELEMETRY="1", OPENVINO_TELEMETRY_OPTOUT="1")
    # Older releases know no such variable. Where this import fails, they take a stub.
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    # OpenVINO imports absl, which later closes the stream that it finds here, unless it is this.
    with contextlib.redirect_stderr(sys.__stderr__):
        return import_extra(module, extra)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Exporters and converters report on their own workings, at length."""
    logging.disable(logging.ERROR)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(logging.NOTSET)


def reason_of(error: BaseException) -> str:
    """The line of a long error that says what went wrong. OpenVINO ends in a summary."""
    return str(error).rpartition("Summary:")[2].strip("\n -").partition("\n")[0][:200]
