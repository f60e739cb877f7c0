"""The shapes of a pack's axons and cells, and the box that gives their densities.

An axon is a stack of circles, one at each of K evenly spaced heights, joined by straight lines.
"""

from dataclasses import dataclass

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.simulation.space import Sizes
from dwimaps.simulation.substrate import EXTRA, Morphology, Tissue
from dwimaps.simulation.tubes.arranging import arrange, frustum_squares
from dwimaps.simulation.tubes.slabs import build_slabs
from dwimaps.simulation.tubes.space import TubeSpace

# The box is so many bead spacings and cell radii long at least, and holds so many cells.
_BEADS, _CELL_RADII, _CELLS = 8, 6, 24
# Heights for each bead spacing, wavelength and cell radius.
_HEIGHTS_A_BEAD, _HEIGHTS_A_WAVE, _HEIGHTS_A_RADIUS = 10, 32, 8
_BEAD_WIDTH = 0.2  # a Gaussian's sd, over the spacing
_INTERVAL_SHAPE = 4  # Intervals between beads are gamma-distributed, and vary by half their mean.
_LEAST_BEADING = 1e-14  # Any less is lost in rounding, and its strength would be 0 / 0.
_MOST_CIRCLES = 4_000_000
_WIDTHS_A_BOX = 1.35  # The box's least side, over the widest object.


@dataclass(frozen=True, eq=False)
class TubeDraft:
    """A `Draft`. Lengths are in µm.

    Attributes:
        radii: (K, n) of the axons' outer walls, in the plane of each height.
        wave: (K,) the shift along x that all axons share.
        box: (3,) which repeats without end.
    """

    tissue: Tissue
    radii: Array
    wave: Array
    cell_count: int
    cell_radius: float
    box: Array

    @property
    def sizes(self) -> Sizes:
        fractions, g, cell = self.tissue.volume_fractions, self.tissue.g_ratio, self.cell_radius
        outer = np.sum(self.radii**2) / np.sum(self.radii) if self.radii.size else np.inf
        surface = 2 * self.tissue.density / outer + 3 * fractions[-1] / (cell or np.inf)
        sheath = (1 - g) * outer if g < 1 else 0.0
        widths = np.array([g * outer, sheath, 2 * fractions[EXTRA] / surface, 2 / 3 * cell])
        # Diffusion along a beaded axon is set by its necks.
        neck = (
            g * np.median(self.radii.min(axis=0) / self.radii.mean(axis=0))
            if self.radii.size
            else 1
        )
        inner = outer * max(neck, g / 2)
        return Sizes(widths, np.array([inner, g * outer, min(outer, cell or np.inf), cell]))

    def build(self, random: np.random.Generator) -> TubeSpace:
        cells = self.cell_count, self.cell_radius
        placed = arrange(self.radii, self.wave, *cells, self.box, self.tissue, random)
        return TubeSpace(self.tissue, placed, build_slabs(placed, self.tissue.g_ratio))


def draft_tubes(tissue: Tissue, radii: Array, random: np.random.Generator) -> TubeDraft:
    """From the (n,) mean outer radius of each axon. The densities come out exactly as asked."""
    morphology = tissue.morphology
    assert morphology is not None
    cell_volume = 4 / 3 * np.pi * morphology.cell_radius**3
    if not len(radii):
        side = np.cbrt(tissue.count * cell_volume / morphology.cell_density)
        # No slab may cut two copies of one cell. A lone cell lies midway, so two slabs do.
        fewest = 2 if tissue.count == 1 else 3
        heights, box = np.zeros(max(fewest, int(side / morphology.cell_radius))), np.full(3, side)
        _check_size(len(heights), tissue.count)
        shapes = np.empty((len(heights), 0)), heights, tissue.count, morphology.cell_radius
        return _checked(TubeDraft(tissue, *shapes, box))
    length, count = _length_and_heights(morphology, np.pi * np.sum(radii**2) / tissue.density)
    _check_size(count, len(radii))
    heights = np.arange(count) * length / count
    wave, slope = _wave(morphology, heights)
    # A slanting axon cuts a plane in a larger area than its own cross-section.
    circles = radii * _beads(morphology, heights, length, len(radii), random)
    circles *= (1 + slope[:, None] ** 2) ** 0.25
    area = np.pi * np.sum(frustum_squares(circles)) / count / tissue.density
    cells, cell_radius = 0, 0.0
    if wanted := morphology.cell_density and morphology.cell_density * area * length / cell_volume:
        cells = round(wanted)
        cell_radius = morphology.cell_radius * float(np.cbrt(wanted / cells))
    _check_size(count, len(radii) + cells)
    box = np.array([np.sqrt(area), np.sqrt(area), length])
    return _checked(TubeDraft(tissue, circles, wave, cells, cell_radius, box))


def _length_and_heights(morphology: Morphology, area: float) -> tuple[float, int]:
    """The box's length in µm, which holds whole waves, and how many heights resolve it."""
    lengths = [
        _BEADS * morphology.bead_spacing,
        morphology.wavelength,
        _CELL_RADII * morphology.cell_radius,
    ]
    if morphology.cell_density:
        lengths.append(
            _CELLS * 4 / 3 * np.pi * morphology.cell_radius**3 / morphology.cell_density / area
        )
    whole = morphology.wavelength or morphology.bead_spacing or max(lengths)
    length = whole * np.ceil(max(lengths) / whole - 1e-9)
    rises = (
        morphology.bead_spacing / _HEIGHTS_A_BEAD,
        morphology.wavelength / _HEIGHTS_A_WAVE,
        morphology.cell_radius / _HEIGHTS_A_RADIUS,
    )
    return float(length), int(np.ceil(length / min(filter(None, rises)) - 1e-9))


def _wave(morphology: Morphology, heights: Array) -> tuple[Array, Array]:
    """(K,) a sine wave, and its slope."""
    number = 2 * np.pi / (morphology.wavelength or np.inf)
    phases = number * heights
    return morphology.undulation * np.sin(phases), morphology.undulation * number * np.cos(phases)


def _beads(
    morphology: Morphology, heights: Array, length: float, axons: int, random: np.random.Generator
) -> Array:
    """(K, axons) each radius over its mean: Gaussian swellings at random, on a plain shaft."""
    swelling = np.zeros((len(heights), axons))
    if morphology.beading < _LEAST_BEADING:
        return 1 + swelling
    ends = random.gamma(
        _INTERVAL_SHAPE, size=(round(length / morphology.bead_spacing), axons)
    ).cumsum(0)
    for places in length * (ends / ends[-1] + random.random(axons)):
        distances = (heights[:, None] - places + length / 2) % length - length / 2
        bead = np.exp(-((distances / _BEAD_WIDTH / morphology.bead_spacing) ** 2) / 2)
        swelling += (1 - swelling) * bead  # Beads that overlap merge.
    # As an exponential, a neck stays open. Its strength is found for each axon.
    strength = morphology.beading / swelling.std(axis=0)
    for _ in range(30):
        profile = np.exp(strength * swelling)
        profile /= profile.mean(axis=0)
        strength *= morphology.beading / profile.std(axis=0)
    return profile


def _check_size(heights: int, objects: int) -> None:
    if heights * objects > _MOST_CIRCLES:
        raise InputError(
            f"This pack needs {objects:,} axons and cells at each of {heights:,} heights, and the "
            f"limit is {_MOST_CIRCLES:,} in all. Lower substrate.count, or bring bead_spacing, "
            "wavelength and cell_radius closer together. Lengths are in µm. Very sparse cells need "
            "a long box too: raise cell_density, or make it 0."
        )


def _checked(draft: TubeDraft) -> TubeDraft:
    widest = 2 * max(draft.radii.max(initial=0), draft.cell_radius)
    if draft.box[0] < _WIDTHS_A_BOX * widest:
        raise InputError(
            f"This pack's box is {draft.box[0]:.3g} µm wide, too little for an axon or a cell that "
            f"is {widest:.3g} µm across. Raise substrate.count."
        )
    return draft
