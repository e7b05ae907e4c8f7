"""3 x 3 convolutions with a quarter of the multiplications: F(4 x 4, 3 x 3), Lavin and Gray 2016.

The interpolation points are 0, 1, -1, 2, -2 and infinity.
"""

import numba
import numpy as np
import torch
from torch import nn

_FILTER_TRANSFORM = [
    [1 / 4, 0, 0],
    [-1 / 6, -1 / 6, -1 / 6],
    [-1 / 6, 1 / 6, -1 / 6],
    [1 / 24, 1 / 12, 1 / 6],
    [1 / 24, -1 / 12, 1 / 6],
    [0, 0, 1],
]
_FEWEST_CHANNELS = 64  # with fewer, the transforms cost more than they save
_FEWEST_TILES = 12  # with fewer, so does reading filters that are four times as large
_TWO, _FOUR, _FIVE, _EIGHT = (np.float32(factor) for factor in (2, 4, 5, 8))


def suits(layer: nn.Module) -> bool:
    return (
        type(layer) is nn.Conv2d
        and (layer.kernel_size, layer.stride, layer.dilation) == ((3, 3), (1, 1), (1, 1))
        and (layer.padding, layer.padding_mode, layer.groups) == ((1, 1), "zeros", 1)
        and min(layer.in_channels, layer.out_channels) >= _FEWEST_CHANNELS
    )


class WinogradConvolution(nn.Module):
    """Stands in for a convolution that `suits`, for float32 inference on a CPU."""

    def __init__(self, direct: nn.Conv2d) -> None:
        super().__init__()
        self.direct = direct
        self._filters: torch.Tensor | None = None

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        count, channels, height, width = images.shape
        down, across = -(-height // 4), -(-width // 4)
        if down * across < _FEWEST_TILES or images.dtype != torch.float32:
            result: torch.Tensor = self.direct(images)
            return result
        if self._filters is None:
            transform = torch.tensor(_FILTER_TRANSFORM)
            taps = self.direct.weight.detach().permute(2, 3, 1, 0).reshape(9, -1)
            self._filters = (torch.kron(transform, transform) @ taps).view(36, channels, -1)
        outputs = self.direct.out_channels
        bias = torch.zeros(outputs) if self.direct.bias is None else self.direct.bias.detach()
        tiles = torch.empty(36, count * down * across, channels)
        _to_tiles(images.permute(0, 2, 3, 1).contiguous().numpy(), tiles.numpy())
        result = torch.empty(count, height, width, outputs)
        _from_tiles((tiles @ self._filters).numpy(), bias.numpy(), result.numpy())
        return result.permute(0, 3, 1, 2)


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _to_tiles(images: np.ndarray, tiles: np.ndarray) -> None:
    """(B, H, W, C) to (36, T, C): each 6 x 6 patch, transformed down and then across."""
    count, height, width, channels = images.shape
    patch = np.empty((6, 6, channels), np.float32)
    tile = 0
    for image in range(count):
        for top in range(-1, height - 1, 4):
            for left in range(-1, width - 1, 4):
                for row in range(6):
                    for column in range(6):
                        if 0 <= top + row < height and 0 <= left + column < width:
                            for channel in range(channels):
                                value = images[image, top + row, left + column, channel]
                                patch[row, column, channel] = value
                        else:
                            patch[row, column] = 0
                flat = patch.reshape(36, channels)
                for line in range(6):
                    _spread(flat, line, 6)
                for line in range(6):
                    _spread(flat, 6 * line, 1)
                for place in range(36):
                    for channel in range(channels):
                        tiles[place, tile, channel] = flat[place, channel]
                tile += 1


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _from_tiles(tiles: np.ndarray, bias: np.ndarray, images: np.ndarray) -> None:
    count, height, width, channels = images.shape
    flat = np.empty((36, channels), np.float32)
    tile = 0
    for image in range(count):
        for top in range(0, height, 4):
            for left in range(0, width, 4):
                for place in range(36):
                    for channel in range(channels):
                        flat[place, channel] = tiles[place, tile, channel]
                for line in range(6):
                    _gather(flat, line, 6)
                for row in range(min(4, height - top)):
                    _gather(flat, 6 * row, 1)
                    for column in range(min(4, width - left)):
                        for channel in range(channels):
                            value = flat[6 * row + column, channel] + bias[channel]
                            images[image, top + row, left + column, channel] = value
                tile += 1


@numba.njit(cache=True, nogil=True, inline="always")
def _spread(flat: np.ndarray, at: int, step: int) -> None:
    """The input transform of the six places `at`, `at + step` and so on, in place."""
    for channel in range(flat.shape[1]):
        a, b, c = flat[at, channel], flat[at + step, channel], flat[at + 2 * step, channel]
        d, e = flat[at + 3 * step, channel], flat[at + 4 * step, channel]
        f = flat[at + 5 * step, channel]
        flat[at, channel] = _FOUR * a - _FIVE * c + e
        flat[at + step, channel] = (e - _FOUR * c) + (d - _FOUR * b)
        flat[at + 2 * step, channel] = (e - _FOUR * c) - (d - _FOUR * b)
        flat[at + 3 * step, channel] = (e - c) + _TWO * (d - b)
        flat[at + 4 * step, channel] = (e - c) - _TWO * (d - b)
        flat[at + 5 * step, channel] = _FOUR * b - _FIVE * d + f


@numba.njit(cache=True, nogil=True, inline="always")
def _gather(flat: np.ndarray, at: int, step: int) -> None:
    """The output transform of six places, into the first four of them."""
    for channel in range(flat.shape[1]):
        a, b, c = flat[at, channel], flat[at + step, channel], flat[at + 2 * step, channel]
        d, e = flat[at + 3 * step, channel], flat[at + 4 * step, channel]
        f = flat[at + 5 * step, channel]
        flat[at, channel] = a + (b + c) + (d + e)
        flat[at + step, channel] = (b - c) + _TWO * (d - e)
        flat[at + 2 * step, channel] = (b + c) + _FOUR * (d + e)
        flat[at + 3 * step, channel] = (b - c) + _EIGHT * (d - e) + f
