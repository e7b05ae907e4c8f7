"""The results table as Markdown, CSV and LaTeX."""

import re
from pathlib import Path

import pyarrow as pa

from pit30m_retrieval.files import write_text
from pit30m_retrieval.frames.parsing.csv_output import write_csv
from pit30m_retrieval.report.analysis.results import Cell, ResultsTable
from pit30m_retrieval.report.text import DASH

_LATEX = str.maketrans(
    {
        **{mark: f"\\{mark}" for mark in "&%$#_{}"},
        # After a row's \\, these would be read as its arguments.
        **{mark: f"{{{mark}}}" for mark in "[]*"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        DASH: "--",
        "\u221e": r"$\infty$",
    }
)


def write_tables(table: ResultsTable, folder: Path) -> None:
    write_text(folder / "table.md", as_markdown(table))
    write_text(folder / "table.tex", as_latex(table))
    write_csv(as_columns(table), folder / "table.csv")


def as_columns(table: ResultsTable) -> pa.Table:
    """Unrounded, with each interval in the two columns after its figure."""
    names = [*(f"within_{m:g}_m_pct" for m in table.thresholds_m), "mean_m", "median_m"]
    records = []
    for block in table.blocks:
        for row in block.rows:
            record = {
                "data": block.data,
                "subset": block.subset.key,
                "queries": len(block.subset.rows),
                "method": row.label,
            }
            for name, cell in zip(names, row.cells, strict=True):
                low, high = cell.interval or (None, None)
                record |= {name: cell.value, f"{name}_low": low, f"{name}_high": high}
            records.append(record)
    return pa.Table.from_pylist(records)


def as_markdown(table: ResultsTable) -> str:
    header = [*(f"% within {m:g} m" for m in table.thresholds_m), "Mean (m)", "Median (m)"]
    lines = []
    for block in table.blocks:
        rows = [[_markdown(block.title), *header], [":--", *["--:"] * len(header)]]
        rows += [[_markdown(row.label), *map(_with_interval, row.cells)] for row in block.rows]
        lines += [*(f"| {' | '.join(cells)} |" for cells in rows), ""]
    return "\n".join([*lines, "In brackets: 95% intervals, from resampling stretches of road.\n"])


def as_latex(table: ResultsTable) -> str:
    shares, width = len(table.thresholds_m), len(table.thresholds_m) + 3
    lines = [
        r"% Needs \usepackage{booktabs}. To hide the 95% intervals, put this before the table:",
        r"% \newcommand{\interval}[1]{}",
        r"\providecommand{\interval}[1]{\,{\tiny(#1)}}",
        rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}",
        r"\toprule",
        rf" & \multicolumn{{{shares}}}{{c}}{{\% within}} & \multicolumn{{2}}{{c}}{{Error (m)}} \\",
        rf"\cmidrule(lr){{2-{shares + 1}}} \cmidrule(lr){{{shares + 2}-{width}}}",
        _latex_row(["Method", *(rf"{m:g}\,m" for m in table.thresholds_m), "Mean", "Median"]),
    ]
    for block in table.blocks:
        title = rf"\multicolumn{{{width}}}{{l}}{{\emph{{{block.title.translate(_LATEX)}}}}}"
        lines += [r"\midrule", _latex_row([title])]
        for row in block.rows:
            cells = [_latex_cell(cell, block.is_best(row, n)) for n, cell in enumerate(row.cells)]
            lines.append(_latex_row([row.label.translate(_LATEX), *cells]))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$!@]|:(?=\S))", r"\\\1", text)


def _with_interval(cell: Cell) -> str:
    return f"{cell.text} ({cell.interval_text})" if cell.interval else cell.text


def _latex_cell(cell: Cell, best: bool) -> str:
    figure = cell.text.translate(_LATEX)
    interval = rf"\interval{{{cell.interval_text.translate(_LATEX)}}}" if cell.interval else ""
    return (rf"\textbf{{{figure}}}" if best else figure) + interval


def _latex_row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"
