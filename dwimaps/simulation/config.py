"""A simulation's configuration, checked, apart from its acquisition."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note
from dwimaps.simulation.config_section import ConfigSection
from dwimaps.simulation.substrate import COMPARTMENTS, Tissue
from dwimaps.simulation.tissue_config import read_tissue

FORMAT = 1
MOST_WALKERS = 10**9
MOST_REPEATS = 10**6

_OPTIONS = ("format", "seed", "walkers", "time_step", "steps", "start", "snr", "repeats")


@dataclass(frozen=True)
class Settings:
    """The configuration's keys, with defaults filled in."""

    tissue: Tissue
    seed: int
    walkers: int
    time_step: float | None
    steps: str
    start: str
    snr: float | None
    repeats: int

    @property
    def gaussian(self) -> bool:
        """Whether steps are Gaussian, and not of one length."""
        return self.steps == "gaussian"

    @property
    def water(self) -> Array:
        """(4,) the amount of each compartment's water that is followed."""
        chosen = [self.start in ("everywhere", name) for name in COMPARTMENTS]
        water = self.tissue.volume_fractions * self.tissue.column("concentration")
        return np.where(chosen, water, 0.0)


def read_settings(config: Any, notices: list[str]) -> Settings:
    """Check a configuration. Its acquisition must be there, but is left to the caller."""
    # The format comes first: a newer one may have keys that are unknown here.
    version = ConfigSection({"format": config.get("format")}, "", ["format"]).count(
        "format", 1, 10**6, 1
    )
    if version > FORMAT:
        raise InputError(
            f"This configuration has format {version}, but this dwimaps reads format {FORMAT}. "
            "Upgrade dwimaps."
        )
    table = ConfigSection(config, "", (*_OPTIONS, "substrate", "acquisition"))
    table.get("acquisition")
    settings = Settings(
        tissue=read_tissue(table.get("substrate"), notices),
        seed=table.count("seed", 0, 2**64 - 1, 0),
        walkers=table.count("walkers", 10, MOST_WALKERS, 100_000),
        time_step=table.number("time_step", 1e-9, 1000) if "time_step" in table else None,
        steps=table.choice("steps", ("fixed", "gaussian"), "fixed"),
        start=table.choice("start", ("everywhere", *COMPARTMENTS), "everywhere"),
        snr=table.number("snr", 0.1, float("inf")) if "snr" in table else None,
        repeats=table.count("repeats", 1, MOST_REPEATS, 1),
    )
    if not settings.water.any():
        raise InputError(
            f'With start = "{settings.start}" this {settings.tissue.kind} substrate has no water '
            "to start in. Choose a compartment that it has, with a concentration above 0."
        )
    if settings.snr is None and settings.repeats > 1:
        notices.append(note("Without snr there is no noise, so the repeats are all the same."))
    return settings
