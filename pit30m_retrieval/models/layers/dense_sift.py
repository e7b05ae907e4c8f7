"""Upright SIFT on a regular grid, as convolutions, so that it also runs on a GPU."""

import math

import torch
from torch.nn import functional

_ORIENTATIONS = 8
_BINS = 4  # along each side of a patch
_WINDOW_SIGMA_BINS = 1.5
_MIN_CONTRAST = 0.005
_CLIP = 0.2


def dense_sift(grey: torch.Tensor, bin_px: int, stride_px: int) -> torch.Tensor:
    """(H, W) values in 0-1 to (rows, columns, 128), laid out as bin row, bin column, orientation.

    The first patch's first bin is centred on pixel (0, 0). Patches without contrast are zero.
    """
    offsets = torch.arange(1 - bin_px, bin_px, device=grey.device)
    blur = torch.exp(-0.5 * (offsets / (bin_px / 6)) ** 2)
    down, right = torch.gradient(_filter(grey[None], blur / blur.sum())[0])
    direction = torch.atan2(-down, right) * _ORIENTATIONS / (2 * math.pi)
    centres = torch.arange(_ORIENTATIONS, device=grey.device)[:, None, None]
    gap = (direction - centres + _ORIENTATIONS / 2) % _ORIENTATIONS - _ORIENTATIONS / 2
    votes = torch.hypot(down, right) * (1 - gap.abs()).relu()
    bins = _filter(votes, (1 - offsets.abs() / bin_px) / bin_px).permute(1, 2, 0)

    span = (_BINS - 1) * bin_px + 1
    patches = bins.unfold(0, span, stride_px).unfold(1, span, stride_px)[..., ::bin_px, ::bin_px]
    from_centre = torch.arange(_BINS, device=grey.device) - (_BINS - 1) / 2
    window = torch.exp(-0.5 * (from_centre / _WINDOW_SIGMA_BINS) ** 2)
    sift = (patches.permute(0, 1, 3, 4, 2) * torch.outer(window, window)[..., None]).flatten(2)
    has_contrast = sift.sum(dim=2, keepdim=True) >= _MIN_CONTRAST * window.sum() ** 2
    clipped = functional.normalize(sift, dim=2).clamp_(max=_CLIP)
    return functional.normalize(clipped, dim=2) * has_contrast


def _filter(planes: torch.Tensor, kernel: torch.Tensor) -> torch.Tensor:
    """Filter each of (C, H, W) planes along both axes."""
    padded = functional.pad(planes[None], [len(kernel) // 2] * 4, mode="replicate")
    along_rows = kernel.expand(len(planes), 1, 1, -1)
    padded = functional.conv2d(padded, along_rows, groups=len(planes))
    return functional.conv2d(padded, along_rows.transpose(2, 3), groups=len(planes))[0]
