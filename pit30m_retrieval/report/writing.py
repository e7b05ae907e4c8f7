"""Writing the report: of a fresh evaluation, or of saved ones."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_text
from pit30m_retrieval.files.results import FIGURES, PAGE, check_results, remove_results
from pit30m_retrieval.report.added_metadata import add_metadata
from pit30m_retrieval.report.analysis.benchmark import Benchmark, default_names, group_runs
from pit30m_retrieval.report.analysis.failures import rows_by_interest
from pit30m_retrieval.report.analysis.findings import analyse
from pit30m_retrieval.report.analysis.results import results_table
from pit30m_retrieval.report.page.rendering import render_page
from pit30m_retrieval.report.pictures import add_pictures
from pit30m_retrieval.report.run import Run, find_runs, load_run, save_run
from pit30m_retrieval.report.settings import LoggerSettings, ReportSettings
from pit30m_retrieval.report.tables import write_tables
from pit30m_retrieval.settings import Settings

if TYPE_CHECKING:
    from pit30m_retrieval.evaluation.scoring import Evaluation

PAGE_NAME = "report.html"
PAPER_FOLDER = "report"
COMPARISON_FOLDER = Path("outputs/report")

LoggerFields = Mapping[str, Any] | Settings | None  # name, project and offline


def report_files(settings: ReportSettings) -> tuple[str, ...]:
    return (*PAGE, *FIGURES) if settings.pdf else PAGE


def write_report(
    evaluation: "Evaluation", folder: Path, settings: ReportSettings, logger: LoggerFields = None
) -> Path:
    """Return the page's path; with the report turned off, that of the data saved for it."""
    run = Run(
        evaluation.metrics,
        evaluation.predictions,
        evaluation.queries,
        evaluation.matches,
        evaluation.nearest,
        evaluation.candidates_m,
        evaluation.route_xy,
    )
    run = _remember_choices(run, settings)
    remove_results(folder, "report")
    try:
        if settings.enabled:
            run = _complete(run, settings)
    finally:  # after a mistake in the added metadata, `report` can take it from here
        archive = save_run(run, folder)
    if not settings.enabled:
        return archive
    return _publish(group_runs([run], default_names([run], [""]), settings), folder, logger)


def rebuild_report(
    folders: Sequence[Path],
    output_dir: Path | None,
    settings: ReportSettings,
    names: Sequence[str] = (),
    logger: LoggerFields = None,
) -> Path:
    """One page from saved results. A run that is rebuilt in place keeps what was added to it."""
    folders = [found for folder in folders for found in find_runs(folder)]
    if names and len(names) != len(folders):
        listed = ", ".join(map(str, folders))
        raise UserError(f"names= holds {len(names)} names; give one for each of {listed}")
    output_dir = output_dir or (folders[0] if len(folders) == 1 else COMPARISON_FOLDER)
    check_results(output_dir, "report", report_files(settings))
    runs = [_complete(load_run(folder), settings) for folder in folders]
    if len(folders) == 1 and output_dir.resolve() == folders[0].resolve():
        save_run(_remember_choices(runs[0], settings), output_dir)
    names = names or default_names(runs, _short_names(folders))
    return _publish(group_runs(runs, names, settings), output_dir, logger)


def _complete(run: Run, settings: ReportSettings) -> Run:
    run = replace(run, queries=add_metadata(run.queries, settings))
    (benchmark,) = group_runs([run], [""], settings)
    return add_pictures(run, rows_by_interest(benchmark, run)[: settings.pictured_queries])


def _remember_choices(run: Run, settings: ReportSettings) -> Run:
    chosen = settings.model_dump(include={"failure_m", "stretch_m"}, exclude_none=True)
    return replace(run, chosen=run.chosen | chosen)


def _publish(benchmarks: list[Benchmark], folder: Path, logger: LoggerFields) -> Path:
    findings, table = [analyse(benchmark) for benchmark in benchmarks], results_table(benchmarks)
    page = render_page(findings, table)
    remove_results(folder, "report")
    write_text(folder / PAGE_NAME, page)
    write_tables(table, folder / PAPER_FOLDER)
    # Importing matplotlib takes longer than writing the page.
    if benchmarks[0].settings.pdf:
        from pit30m_retrieval.report.figures.plots import write_figures

        write_figures(findings, folder / PAPER_FOLDER, ".pdf")
    if (chosen := LoggerSettings.parse(dict(logger or {}), "logger")).name == "wandb":
        from pit30m_retrieval.report.wandb_log import log_to_wandb

        log_to_wandb(findings, table, folder, chosen)
    return folder / PAGE_NAME


def _short_names(folders: Sequence[Path]) -> list[str]:
    """The fewest last parts that tell the folders apart."""
    paths = [folder.resolve().parts for folder in folders]
    for count in range(1, max(map(len, paths)) + 1):
        if len(set(names := ["/".join(parts[-count:]) for parts in paths])) == len(set(paths)):
            break
    return names
