"""PointNet++'s sampling, grouping and interpolation in plain torch, for any device."""

import torch


def gather_points(values: torch.Tensor, indices: torch.Tensor) -> torch.Tensor:
    """(B, N, C) values at (B, ...) indices, as (B, ..., C)."""
    first_rows = torch.arange(len(values), device=values.device)[:, None] * values.shape[1]
    rows = (indices.flatten(1) + first_rows).flatten()
    return values.flatten(0, 1).index_select(0, rows).unflatten(0, indices.shape)


@torch.no_grad()
def farthest_points(xyz: torch.Tensor, count: int) -> torch.Tensor:
    """(B, count) indices, each the farthest from those before it, starting at point 0."""
    chosen = xyz.new_zeros((len(xyz), count), dtype=torch.long)
    gaps = torch.full_like(xyz[..., 0], torch.inf)
    for step in range(1, count):
        latest = gather_points(xyz, chosen[:, step - 1 : step])
        gaps = torch.minimum(gaps, (xyz - latest).square().sum(dim=2))
        chosen[:, step] = gaps.argmax(dim=1)
    return chosen


@torch.no_grad()
def pairwise_distances(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    # The faster matrix product rounds differently from one batch size to another.
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def ball_neighbours(distances: torch.Tensor, radius: float, count: int) -> torch.Tensor:
    """For (B, M, N) distances, each centre's first `count` points in the radius.

    The first one repeats where there are fewer. A centre is a point, so there is always one.
    """
    total = distances.shape[2]
    order = torch.arange(total, device=distances.device, dtype=torch.int32)
    first = torch.where(distances < radius, order, total).topk(count, largest=False).values
    return torch.where(first < total, first, first[..., :1]).long()


def interpolate(features: torch.Tensor, distances: torch.Tensor) -> torch.Tensor:
    """(B, M, C) features of centres to (B, N, C), by the inverse distance to the nearest three."""
    nearest = distances.transpose(1, 2).topk(3, largest=False)
    weights = 1 / nearest.values.clamp(min=1e-10)
    weights = weights / weights.sum(dim=2, keepdim=True)
    return (gather_points(features, nearest.indices) * weights[..., None]).sum(dim=2)
