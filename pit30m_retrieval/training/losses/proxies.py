"""Place proxies: each frame is classified among the map's places, with targets graded by distance.

Every place has a learned vector, so each frame meets the whole map as its negatives.
"""

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import nn
from torch.nn import functional

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.encoder import upload
from pit30m_retrieval.settings import FROM_CONF
from pit30m_retrieval.training.loss import Loss, Tuples

_CELL_WIDTHS = 0.25  # frames this close, such as those of a standing vehicle, share a proxy
_START_WIDTHS = 2.8  # proxies this far apart start out alike
_MOST_VALUES = 2**27  # with their gradients and Adam's moments, 2 GB


class Proxies(Loss, conf="loss/proxies"):
    needs_positives = False
    needs_negatives = False

    temperature: PositiveFloat = FROM_CONF
    width_steps: PositiveFloat = FROM_CONF
    anchor_weight: NonNegativeFloat = FROM_CONF

    def prepare(self, frames: FrameTable, descriptor_size: int, step_m: float) -> nn.Module:
        return PlaceProxies(self, frames.xyz, descriptor_size, self.width_steps * step_m)


class PlaceProxies(nn.Module):
    places: torch.Tensor

    def __init__(self, settings: Proxies, positions: np.ndarray, size: int, width_m: float) -> None:
        super().__init__()
        self.settings, self.width_m, self.origin = settings, width_m, positions.mean(axis=0)
        cells = np.floor((positions - self.origin) / (_CELL_WIDTHS * width_m))
        _, first, place_of_row = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        self.place_of_row = place_of_row.ravel()
        if len(first) * size > _MOST_VALUES:
            raise UserError(
                f"loss=proxies holds up to {_MOST_VALUES // size:,} places, and these frames have "
                f"{len(first):,}; raise loss.width_steps, or use loss=infonce"
            )
        places = torch.from_numpy(positions[first] - self.origin)
        # About the map's own centre, float32 resolves millimetres across a city.
        self.register_buffer("places", places.float(), persistent=False)
        # Random waves over the map: near places start with like proxies, far ones with unlike.
        waves = torch.randn(3, size).double() / (_START_WIDTHS * width_m)
        start = torch.cos(places @ waves + 2 * torch.pi * torch.rand(size))
        self.proxies = nn.Parameter(functional.normalize(start.float(), dim=1))

    def forward(self, tuples: Tuples) -> torch.Tensor:
        assert not (tuples.rows is None or tuples.positions is None or tuples.is_plain is None)
        cosines = tuples.descriptors.flatten(0, 1) @ functional.normalize(self.proxies, dim=1).T
        positions = upload((tuples.positions - self.origin).astype(np.float32), cosines.device)
        apart_m = torch.cdist(positions, self.places, compute_mode="donot_use_mm_for_euclid_dist")
        closeness = -0.5 * (apart_m / self.width_m).square()
        # The floor keeps denormal numbers, which are slow on a CPU, out of the gradient.
        targets = (closeness - closeness.amax(dim=1, keepdim=True)).clamp(min=-30).softmax(dim=1)
        terms = functional.cross_entropy(
            cosines / self.settings.temperature, targets, reduction="none"
        )
        # A map stores its frames' descriptors and not the proxies, so the two are tied together.
        own = upload(self.place_of_row[tuples.rows], cosines.device)
        weights = tuples.is_plain * len(terms) / max(tuples.is_plain.sum(), 1)
        gaps = 1 - cosines.gather(1, own[:, None])[:, 0]
        gaps = gaps * upload(weights.astype(np.float32), cosines.device)
        return terms + self.settings.anchor_weight * gaps


LOSS = Proxies
