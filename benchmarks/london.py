"""London's adapted maps with re-ranking by XFeat, and then with tracking.

    python benchmarks/adapt.py DATA_FOLDER london
    python benchmarks/london.py DATA_FOLDER outputs/adapt/london-*

Each query is refined once, for both rows.
"""

import argparse
from pathlib import Path

from recordings import covered_benchmark, mean_and_spread

from pit30m_retrieval import Localizer
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.evaluation.metrics import distance_m
from pit30m_retrieval.localization.drives import combine
from pit30m_retrieval.localization.tracking.filter import TrackSettings

RIGHT_M = 25


def shares(estimates, queries):
    right, accepted = distance_m(estimates.xy, queries.xy) <= RIGHT_M, estimates.accepted
    return [100 * right.mean(), 100 * accepted.mean(), 100 * right[accepted].mean()]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("maps", type=Path, nargs="+")
    options = parser.parse_args()
    _, queries = covered_benchmark(options.data, "london", RIGHT_M)
    rows = {"re-ranked": [], "and tracked": []}
    for seed, folder in enumerate(options.maps):
        localizer = Localizer.open(folder, refine={"method": "camera", "features": "xfeat"})
        refined = localizer.localize_frames(queries, LoaderSettings())
        rows["re-ranked"].append(shares(refined, queries))
        tracked = combine([localizer], [refined], queries, TrackSettings(seed=seed)).estimates
        rows["and tracked"].append(shares(tracked, queries))
    print(f"| Answer | % within {RIGHT_M} m / accepted / of those, right |\n|---|---|")
    for label, by_seed in rows.items():
        print(f"| {label} | {mean_and_spread(by_seed)} |")


if __name__ == "__main__":
    main()
