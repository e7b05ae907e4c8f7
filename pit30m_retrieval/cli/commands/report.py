from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.report.settings import ReportLogger, ReportSettings
from pit30m_retrieval.report.writing import rebuild_report
from pit30m_retrieval.settings import Settings

_Folder = Annotated[Path, AfterValidator(Path.expanduser)]
_OneOrMore = BeforeValidator(lambda given: given if isinstance(given, list) else [given])


class ReportJob(Settings):
    runs: Annotated[tuple[_Folder, ...], _OneOrMore]
    names: Annotated[tuple[str, ...], _OneOrMore]
    output_dir: _Folder | None
    report: ReportSettings
    logger: ReportLogger


def run(config: dict[str, Any]) -> None:
    if not config["runs"]:
        raise UserError("runs is not set; add runs=FOLDER, the output_dir of an `eval`")
    job = ReportJob.parse(config)
    page = rebuild_report(job.runs, job.output_dir, job.report, job.names, job.logger)
    print(f"The report is {page}")
