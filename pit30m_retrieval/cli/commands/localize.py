from typing import Any

from pit30m_retrieval.evaluation.printout import format_counts
from pit30m_retrieval.jobs import localize


def run(config: dict[str, Any]) -> None:
    job = localize.LocalizeJob.parse(config)
    if counts := localize.run(job):
        path = job.output_dir / "predictions.csv"
        print(f"{counts['queries']} queries, {counts['accepted']} answers accepted: {path}")
        for line in format_counts(counts):
            print(line)
        if job.matches != 0 and (page := job.output_dir / "matches.html").exists():
            print(f"The ranked matches are in {page.with_suffix('.csv')}; open {page}")
