"""Filling the page's templates. Jinja escapes every value; the script only ever sets text."""

import base64
import hashlib
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import jinja2
import numpy as np

from pit30m_retrieval.report import text
from pit30m_retrieval.report.analysis.bootstrap import MIN_STRETCHES
from pit30m_retrieval.report.analysis.correlation import MAX_GPS_ERROR_M
from pit30m_retrieval.report.analysis.curves import Axis
from pit30m_retrieval.report.analysis.failures import outcomes
from pit30m_retrieval.report.analysis.findings import Findings
from pit30m_retrieval.report.analysis.results import ResultsTable
from pit30m_retrieval.report.analysis.summary import caveats, headlines, run_facts
from pit30m_retrieval.report.page.explorer import explorer_data

_FOLDER = Path(__file__).parent
_SCRIPTS = ("map.js", "frames.js", "explorer.js")


def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FOLDER),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"number": text.number, "metres": text.metres, "counted": text.counted}
    return environment


def render_page(findings: Sequence[Findings], table: ResultsTable) -> str:
    environment = templates()
    environment.globals |= {
        "MAX_GPS_ERROR_M": MAX_GPS_ERROR_M,
        "MIN_STRETCHES": MIN_STRETCHES,
        "run_facts": run_facts,
        "caveats": caveats,
        "headlines": headlines,
        "outcomes": outcomes,
        "place": _place,
        "zip": zip,
    }
    script = "\n".join((_FOLDER / name).read_text("utf-8") for name in _SCRIPTS)
    return environment.get_template("page.html").render(
        findings=findings,
        table=table,
        methods=[method for found in findings for method in found.benchmark.methods],
        data=explorer_data(findings),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=version("pit30m-retrieval"),
    )


def _place(values: np.ndarray, axis: Axis, start: float, end: float) -> list[float]:
    """Where values fall on an axis that is drawn from `start` to `end`."""
    scale = np.log if axis.log else np.asarray
    share = (scale(values) - scale(axis.low)) / (scale(axis.high) - scale(axis.low))
    return (start + share * (end - start)).round(1).tolist()
