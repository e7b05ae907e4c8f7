from typing import Any

from pit30m_retrieval.evaluation.printout import align_columns
from pit30m_retrieval.jobs import navigate


def run(config: dict[str, Any]) -> None:
    job = navigate.NavigateJob.parse(config)
    print(_format(navigate.run(job)))
    print(f"\nResults and figures are in {job.output_dir}")


def _format(metrics: dict[str, Any]) -> str:
    def figures(result: dict[str, Any]) -> list[str]:
        return [f"{result['failures_per_km']:.1f}", f"{result['mean_error_m']:.2f}"]

    protocol, conditions = metrics["protocol"], metrics["conditions"]
    limits = list(conditions[0]["recall_pct"]) if conditions else []
    table = [["", "failures/km", "error m", *limits]]
    table.append(["odometry alone", *figures(metrics["odometry"]), *["-"] * len(limits)])
    for result in sorted(
        conditions, key=lambda result: protocol["sensors"].index(result["sensor"])
    ):
        label = f"{result['sensor']}, {result['weather']}, light 1/{2 ** result['light_step']}"
        recall = (f"{share:.1f}" for share in result["recall_pct"].values())
        table.append([label.removesuffix(", light 1/1"), *figures(result), *recall])
    for result in metrics["delays"]:
        how = "at capture time" if result["correct_delay"] else "on arrival"
        label = f"{result['sensor']}, {result['delay_s']:g} s late, {how}"
        table.append([label, *figures(result), *["-"] * len(limits)])
    title = (
        f"Synthetic city: {protocol['repeats']} drives of {protocol['route_length_m']:.0f} m each"
    )
    return f"{title}; recall in %\n\n{align_columns(table)}"
