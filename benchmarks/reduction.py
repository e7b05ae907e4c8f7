"""What `dim=` costs: the share of queries whose best match is right, at several lengths.

python benchmarks/reduction.py DATA CACHE
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from real_sets import RealSet, load_sets
from torch.nn import functional

from pit30m_retrieval.mapping.reducing import principal_axes

DIMS = (None, 256, 128, 64)


def recall_pct(real: RealSet, dim: int | None) -> float:
    stored, asked = torch.from_numpy(real.map_descriptors), torch.from_numpy(real.descriptors)
    if dim and dim >= min(stored.shape):
        return np.nan
    if dim:
        layer = principal_axes(stored, dim)
        stored, asked = (
            functional.normalize(functional.linear(one, **layer)) for one in (stored, asked)
        )
    matches = real.map_frames.xy[torch.cdist(asked, stored).argmin(dim=1)]
    return 100 * float(np.mean(np.linalg.norm(matches - real.queries.xy, axis=1) <= real.radius_m))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("cache", type=Path)
    arguments = parser.parse_args()
    print(f"{'':32} frames values", *(f"{dim or 'all':>5}" for dim in DIMS))
    for real in load_sets(arguments.data, arguments.cache):
        count, values = real.map_descriptors.shape
        recalls = (f"{recall_pct(real, dim):5.1f}" for dim in DIMS)
        print(f"{real.name:16} {real.encoder:15} {count:6} {values:6}", *recalls, flush=True)


if __name__ == "__main__":
    main()
