"""A photograph as another camera might have taken it, from the same place on another day."""

import numpy as np
from PIL import Image, ImageEnhance, ImageFilter

# On London's val split, an even mix of mild and harsh views beat either kind alone.
_HARSH_SHARE = 0.5
_MILD_LEAST_SIDE, _HARSH_LEAST_SIDE = 0.6, 0.4
_MILD_LIGHT, _HARSH_LIGHT = 0.4, 0.7
_ROLL_SIGMA_DEG = 3.0
_SATURATION = (0.2, 1.4)
_MOST_BLUR = 0.005  # of the view's width


def image_view(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A cropped and relit copy of an (H, W, 3) uint8 image. It keeps the image's position."""
    picture = Image.fromarray(image)
    if rng.random() >= _HARSH_SHARE:
        sides = np.full(2, rng.uniform(_MILD_LEAST_SIDE, 1))
        return np.asarray(relight(_crop(picture, sides, rng), _MILD_LIGHT, rng))
    picture = _crop(picture, rng.uniform(_HARSH_LEAST_SIDE, 1, 2), rng)
    picture = picture.rotate(rng.normal(0, _ROLL_SIGMA_DEG), Image.Resampling.BILINEAR)
    picture = ImageEnhance.Color(picture).enhance(rng.uniform(*_SATURATION))
    if rng.random() < 0.5:
        picture = picture.filter(ImageFilter.BoxBlur(rng.uniform(0, _MOST_BLUR) * picture.width))
    return np.asarray(relight(picture, _HARSH_LIGHT, rng))


def _crop(picture: Image.Image, sides: np.ndarray, rng: np.random.Generator) -> Image.Image:
    """Keep these shares of the width and the height."""
    size = np.ceil(picture.size * sides).astype(int)
    left, top = rng.integers(0, picture.size - size + 1)
    return picture.crop((left, top, left + size[0], top + size[1]))


def relight(picture: Image.Image, strength: float, rng: np.random.Generator) -> Image.Image:
    """Another exposure, gamma, haze and white balance, through one look-up table."""
    gain, gamma = np.exp(rng.uniform(-strength, strength, 2))
    balance = np.exp(rng.uniform(-strength, strength, (3, 1)) / 4)
    haze = rng.uniform(0, strength / 2)
    levels = np.linspace(0, 1, 256) ** gamma * gain * balance * (1 - haze) + haze * 0.6
    return picture.point((levels.clip(0, 1) * 255).round().astype(int).ravel().tolist())
