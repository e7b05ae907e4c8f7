from typing import Any

from pit30m_retrieval.evaluation.printout import format_rows, reference_rows
from pit30m_retrieval.jobs import demo


def run(config: dict[str, Any]) -> None:
    job = demo.DemoJob.parse(config)
    results, page = demo.run(job)
    metrics = results["Camera, trained"].metrics
    print(
        f"\nSynthetic city with simulated GPS: {metrics['counts']['queries']} test queries, "
        f"{metrics['counts']['map_frames']} map frames\n"
    )
    rows = {label: result.metrics["all"]["method"] for label, result in results.items()}
    print(format_rows(rows | reference_rows(metrics["all"])))
    print(f"\nThe city's frame table, checkpoints, maps and results are in {job.output_dir}")
    print(f"Open the report: {page}")
