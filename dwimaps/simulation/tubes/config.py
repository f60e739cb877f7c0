"""The keys of [substrate] that give a pack its third dimension."""

from dwimaps.core.errors import InputError
from dwimaps.simulation.config_section import ConfigSection
from dwimaps.simulation.substrate import Morphology

# Each size with its largest value, and the length in µm that goes with it with its default.
_PAIRS = (
    ("beading", 0.7, "bead_spacing", 6.0),
    ("undulation", 1000.0, "wavelength", 30.0),
    ("cell_density", 0.6, "cell_radius", 5.0),
)
MORPHOLOGY_KEYS = tuple(name for size, _, length, _ in _PAIRS for name in (size, length))
_STEEPEST = 0.25  # a wave's amplitude over its length, for a slope of 57°
_DENSEST = 0.7  # of axons and cells together


def read_morphology(table: ConfigSection) -> Morphology | None:
    """None for a pack of straight cylinders."""
    values: dict[str, float] = {}
    for size, largest, length, default in _PAIRS:
        if value := table.number(size, 0, largest, 0.0):
            values |= {size: value, length: table.number(length, 0.05, 1000, default)}
    morphology = Morphology(**values)
    if morphology.undulation > _STEEPEST * morphology.wavelength:
        raise InputError(
            f"An undulation of {morphology.undulation:g} µm is too steep for a wavelength of "
            f"{morphology.wavelength:g} µm. Keep it to a quarter of substrate.wavelength."
        )
    cells = morphology.cell_density
    if cells and (density := table.number("density", 0, 1)) + cells > _DENSEST:
        raise InputError(
            f"Axons at density {density:g} and cells at {cells:g} cannot be packed together. "
            "Lower substrate.density or substrate.cell_density, to 0.6 in all."
        )
    return morphology if values else None


def morphology_keys_used(morphology: Morphology | None) -> list[str]:
    """A length counts only where its size is not 0."""
    lengths = [length for size, _, length, _ in _PAIRS if morphology and getattr(morphology, size)]
    return [*(size for size, *_ in _PAIRS), *lengths]
