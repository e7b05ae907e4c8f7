from typing import Any

from pit30m_retrieval.jobs import report


def run(config: dict[str, Any]) -> None:
    print(f"The report is {report.run(report.ReportJob.parse(config))}")
