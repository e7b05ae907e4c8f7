"""A bag of ORB words, as ORB-SLAM recognises places (Galvez-Lopez and Tardos 2012)."""

from dataclasses import dataclass
from typing import Annotated, Self

import cv2
import numpy as np
import torch
from pydantic import Field, PositiveInt, model_validator
from torch.nn import functional

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.encoder import Encoder, SampleFrames
from pit30m_retrieval.models.layers.pooling import in_float32
from pit30m_retrieval.models.layers.vocabulary import draw_features
from pit30m_retrieval.models.preprocessing.grey import grey_within
from pit30m_retrieval.settings import FROM_CONF, Settings

_BITS = 256
_MAX_WORDS = 100_000  # a descriptor has a value for each
_ITERATIONS = 10
_FAST_THRESHOLD = 7  # the one that ORB-SLAM falls back on where there is little contrast
_BORDER_PX = 19  # ORB-SLAM's; OpenCV's 31 leaves little of a small image


class EncoderSettings(Settings, conf="model/orb_bow"):
    longest_side: PositiveInt = FROM_CONF
    keypoints: PositiveInt = FROM_CONF
    branches: Annotated[int, Field(ge=2)] = FROM_CONF
    levels: Annotated[int, Field(ge=1, le=16)] = FROM_CONF
    vocabulary_frames: PositiveInt = FROM_CONF
    vocabulary_features_per_frame: PositiveInt = FROM_CONF

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.branches**self.levels > _MAX_WORDS:
            raise ValueError(f"branches and levels give over {_MAX_WORDS:,} words; lower one")
        return self


@dataclass(frozen=True)
class DetectOrb:
    """An image to (keypoints, 256) int8 descriptors of 1 and -1, padded with zeros.

    In that form, the largest dot product is the smallest Hamming distance.
    """

    longest_side: int
    keypoints: int

    def __call__(self, image: np.ndarray) -> torch.Tensor:
        grey = grey_within(image, self.longest_side)
        padded = np.zeros((self.keypoints, _BITS), dtype=np.int8)
        if min(grey.shape) > 2 * _BORDER_PX:
            orb = cv2.ORB.create(
                self.keypoints, edgeThreshold=_BORDER_PX, fastThreshold=_FAST_THRESHOLD
            )
            if (found := orb.detectAndCompute(grey, None)[1]) is not None:
                bits = np.unpackbits(np.asarray(found[: self.keypoints], np.uint8), axis=1)
                padded[: len(bits)] = np.where(bits, 1, -1)
        return torch.from_numpy(padded)


class OrbBagOfWords(Encoder):
    sensor = "image"
    children_of: torch.Tensor  # node n has the children n * branches + 1, and so on
    rarity: torch.Tensor  # each word's inverse document frequency

    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__()
        self.settings = settings
        self.preprocess = DetectOrb(settings.longest_side, settings.keypoints)
        words = settings.branches**settings.levels
        shape = ((words - 1) // (settings.branches - 1), settings.branches, _BITS)
        self.register_buffer("children_of", torch.zeros(shape, dtype=torch.int8))
        self.register_buffer("rarity", torch.ones(words))

    def fit_start(self, sample: SampleFrames) -> None:
        settings = self.settings
        frames = [frame for batch in sample(settings.vocabulary_frames) for frame in batch]
        found = (frame[frame[:, 0] != 0] for frame in frames)
        groups = [draw_features(found, settings.vocabulary_features_per_frame)]
        if not len(groups[0]):
            raise UserError("the frames have no ORB keypoints; use larger images, or another model")
        rng, nodes = np.random.default_rng(0), []
        for _ in self.children_of:
            centres, nearest = _cluster(members := groups.pop(0), settings.branches, rng)
            nodes.append(centres)
            groups += [members[nearest == child] for child in range(settings.branches)]
        self.children_of.copy_(torch.from_numpy(np.stack(nodes)))
        seen_in = torch.stack([self.count_words(frame) > 0 for frame in frames]).sum(dim=0)
        # One frame more, so that a word of every frame keeps some weight, as in a map of one.
        self.rarity.copy_(torch.log((len(frames) + 1) / seen_in.clamp(min=1)))

    @in_float32
    def count_words(self, features: torch.Tensor) -> torch.Tensor:
        """How many of one frame's features reach each leaf of the tree."""
        nodes = features.new_zeros(len(features), dtype=torch.long)
        for _ in range(self.settings.levels):
            closeness = (self.children_of[nodes] * features[:, None]).sum(dim=2)
            nodes = nodes * self.settings.branches + 1 + closeness.argmax(dim=1)
        is_real = features[:, 0].abs()
        return torch.zeros_like(self.rarity).index_add(0, nodes - len(self.children_of), is_real)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        weighted = torch.stack([*map(self.count_words, inputs)]) * self.rarity
        # DBoW2 compares these by the L1 distance. Of the Euclidean ones, that of roots is closest.
        return functional.normalize(weighted, p=1, dim=1).sqrt()


def _cluster(
    features: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Binary centres, each the majority of its members' bits, and every feature's nearest."""
    centres = np.resize(features[rng.permutation(len(features))[:count]], (count, _BITS))
    for _ in range(_ITERATIONS):
        members = (features @ centres.T).argmax(axis=1) == np.arange(count)[:, None]
        centres = np.sign(members @ features + centres / 2)  # a tie keeps the bit
    return centres, (features @ centres.T).argmax(axis=1)


build = OrbBagOfWords
