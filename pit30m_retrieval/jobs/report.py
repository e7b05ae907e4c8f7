"""Rebuild a report from saved results, or compare several runs."""

from pathlib import Path
from typing import Annotated

from pit30m_retrieval.config.record import write_config
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.report.settings import LoggerSettings, ReportSettings
from pit30m_retrieval.report.writing import rebuild_report
from pit30m_retrieval.settings import OneOrMore, Settings, UserPath


class ReportJob(Settings):
    runs: Annotated[tuple[UserPath, ...], OneOrMore]
    names: Annotated[tuple[str, ...], OneOrMore]
    output_dir: UserPath | None
    report: ReportSettings
    logger: LoggerSettings


def run(job: ReportJob) -> Path:
    if not job.runs:
        raise UserError("runs is not set; add runs=FOLDER, the output_dir of an `eval`")
    page = rebuild_report(job.runs, job.output_dir, job.report, job.names, job.logger)
    write_config(page.parent, "report", job)
    return page
