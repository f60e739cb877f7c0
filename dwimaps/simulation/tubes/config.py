"""The keys of [substrate] that give a pack its third dimension."""

from dwimaps.core.errors import InputError
from dwimaps.simulation.config_section import ConfigSection
from dwimaps.simulation.substrate import Relief

# Each size with its largest value, and the length in µm that goes with it with its default.
_PAIRS = (
    ("beading", 0.7, "bead_spacing", 6.0),
    ("undulation", 1000.0, "wavelength", 30.0),
    ("cell_density", 0.6, "cell_radius", 5.0),
)
RELIEF_KEYS = tuple(name for size, _, length, _ in _PAIRS for name in (size, length))
_STEEPEST = 0.25  # a wave's amplitude over its length, for a slope of 57°
_DENSEST = 0.7  # of axons and cells together


def read_relief(table: ConfigSection) -> Relief | None:
    """None for a pack of straight cylinders."""
    values: dict[str, float] = {}
    for size, largest, length, default in _PAIRS:
        if value := table.number(size, 0, largest, 0.0):
            values |= {size: value, length: table.number(length, 0.05, 1000, default)}
    relief = Relief(**values)
    if relief.undulation > _STEEPEST * relief.wavelength:
        raise InputError(
            f"An undulation of {relief.undulation:g} µm is too steep for a wavelength of "
            f"{relief.wavelength:g} µm. Keep it to a quarter of substrate.wavelength."
        )
    if (
        relief.cell_density
        and (density := table.number("density", 0, 1)) + relief.cell_density > _DENSEST
    ):
        raise InputError(
            f"Axons at density {density:g} and cells at {relief.cell_density:g} cannot be packed "
            "together. Lower substrate.density or substrate.cell_density, to 0.6 in all."
        )
    return relief if values else None


def relief_keys_used(relief: Relief | None) -> list[str]:
    """A length counts only where its size is not 0."""
    lengths = [length for size, _, length, _ in _PAIRS if relief and getattr(relief, size)]
    return [*(size for size, *_ in _PAIRS), *lengths]
