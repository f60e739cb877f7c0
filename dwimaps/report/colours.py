"""Values to colours, and colours to PNG."""

import zlib
from collections.abc import Sequence
from functools import cache
from io import BytesIO

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.report.templating import data_address

LEVELS = 64
# No colour map in use comes near this grey, and the background is much darker.
NO_VALUE = "#d9d9d9"

# The palette of Okabe and Ito, which colour-blind readers can tell apart, and then more.
DISTINCT = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#7b3fb0"),
    *("#8c564b", "#98df8a", "#ff9896", "#17becf", "#8a8f12", "#c5b0d5", "#b0123c", "#2b3a94"),
    *("#ffd29b", "#1c5c33", "#ff37c7", "#9ef0e2"),
)

_DIRECTION_STEPS = 20
_RGB_LEVELS = 32


@cache
def ramp(name: str, count: int = LEVELS) -> Array:
    """(count, 3) uint8 along one of Matplotlib's colour maps."""
    from matplotlib import colormaps

    return colormaps[name](np.linspace(0, 1, count), bytes=True)[:, :3]


def as_hex(colours: Array) -> list[str]:
    """(N, 3) uint8 as CSS colours."""
    return ["#" + colour.tobytes().hex() for colour in colours]


def from_hex(colours: Sequence[str]) -> Array:
    """The inverse of `as_hex`."""
    return np.array([list(bytes.fromhex(colour[1:])) for colour in colours], np.uint8)


def distinct(count: int) -> list[str]:
    """Colours for so many categories."""
    return [DISTINCT[k % len(DISTINCT)] for k in range(count)]


def levels_of(values: Array, limits: tuple[float, float]) -> Array:
    """Each value's place on a ramp, which saturates; −1 where it is not finite."""
    low, high = limits
    levels = np.clip((values.astype(np.float64) - low) * (LEVELS / (high - low)), 0, LEVELS - 1)
    return np.where(np.isfinite(values), levels, -1).astype(np.int16)


def direction_levels(vectors: Array) -> Array:
    """Each axis's place in `direction_palette`, within about 4°; −1 where there is no axis."""
    sizes = np.abs(vectors)
    total = sizes.sum(axis=1)
    known = np.isfinite(total) & (total > 0)
    shares = np.cumsum(sizes[known, :2], axis=1) / total[known, None]
    first, both = np.rint(_DIRECTION_STEPS * shares).astype(np.int16).T
    levels = np.full(len(vectors), -1, np.int16)
    levels[known] = both * (both + 1) // 2 + first
    return levels


def direction_palette() -> Array:
    """(231, 3) uint8: |x|, |y| and |z| of evenly spaced axes, as red, green and blue."""
    both, first = np.tril_indices(_DIRECTION_STEPS + 1)
    axes = np.column_stack([first, both - first, _DIRECTION_STEPS - both])
    return np.rint(255 * axes / np.linalg.norm(axes, axis=1, keepdims=True)).astype(np.uint8)


def indexed_picture(inside: Array, levels: Array, palette: Array) -> str:
    """A PNG's address. `levels` are for the pixels `inside`, and the others are transparent."""
    pixels = np.zeros(inside.shape, np.uint8)
    pixels[inside] = levels + 2
    return _png(pixels, np.vstack([from_hex(["#000000", NO_VALUE]), palette]))


def rgb_picture(inside: Array, values: Array) -> str:
    """Likewise from (pixels, 3) values between 0 and 1."""
    steps = np.rint(np.clip(np.nan_to_num(values), 0, 1) * (_RGB_LEVELS - 1))
    # Pure black is kept for what is transparent.
    colours = (1 + steps * (256 // _RGB_LEVELS)).astype(np.uint8)
    colours[~np.isfinite(values).all(axis=1)] = from_hex([NO_VALUE])
    pixels = np.zeros((*inside.shape, 3), np.uint8)
    pixels[inside] = colours
    return _png(pixels, None)


def _png(pixels: Array, palette: Array | None) -> str:
    from PIL import Image

    image, stream = Image.fromarray(pixels), BytesIO()
    if palette is not None:
        image.putpalette(palette.tobytes())
    # Noise has no repeats for deflate to find, so run lengths alone are as small, and far faster.
    clear = (0, 0, 0) if palette is None else 0
    image.save(stream, "png", transparency=clear, compress_type=zlib.Z_RLE)
    return data_address(stream.getvalue(), "image/png")
