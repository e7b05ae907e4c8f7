"""One look for matplotlib figures, drawn without a display or pyplot's global state."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from pit30m_retrieval.files import write_aside
from pit30m_retrieval.report import palette

_STYLE: dict[Any, Any] = {
    "axes.edgecolor": palette.MUTED,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=palette.SERIES),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "grid.color": "#e6e9ee",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "savefig.dpi": 200,
    "text.parse_math": False,  # a user's `$x$` is a name, not a formula
    "text.usetex": False,
}


@contextmanager
def new_figure(path: Path, width_in: float = 4.5, height_in: float = 3.2) -> Iterator[Figure]:
    """Yield a figure to draw on, then save it in the format that `path` ends in.

    Text is never read as mathematics, so give a logarithmic axis a plain formatter.
    """
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(width_in, height_in), layout="constrained")
        yield figure
        with write_aside(path) as aside:
            figure.savefig(aside, format=path.suffix.removeprefix(".").lower())
