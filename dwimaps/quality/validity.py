"""Whether a scan and its tissue lie where a model declares that it holds."""

from typing import NamedTuple

from dwimaps.core.acquisition import Acquisition, pulse_timings
from dwimaps.core.notice import Notice, warning
from dwimaps.core.parameter import DIFFUSIVITY
from dwimaps.models.model import Model
from dwimaps.models.settings import Settings
from dwimaps.quality.b_range import JITTER, b_limit, volumes_in_range, volumes_up_to


class TissueSlowness(NamedTuple):
    """How slowly a scan's tissue diffuses.

    Attributes:
        b_scale: how many times higher b must be for it to decay as living tissue does.
        looks_fixed: whether it is too slow for the living body, even if free water hides that.
    """

    b_scale: float = 1.0
    looks_fixed: bool = False


def validity_notices(
    model: Model, acquisition: Acquisition, settings: Settings, slowness: TissueSlowness
) -> list[Notice]:
    """A warning for each of its limits that is passed: of b, of Δ, and of its constants' tissue."""
    found = (
        _beyond_b(model, acquisition, settings, slowness.b_scale),
        _beyond_time(model, acquisition),
        _living_constants(model, settings) if slowness.looks_fixed else None,
    )
    return [notice for notice in found if notice]


def _beyond_b(
    model: Model, acquisition: Acquisition, settings: Settings, b_scale: float
) -> Notice | None:
    limit = b_limit(model, settings, b_scale)
    if volumes_up_to(acquisition, limit).all():
        return None
    can_cut = volumes_in_range(model, acquisition, settings, b_scale) is not None
    return warning(
        f"b reaches {acquisition.bvals.max():.0f} s/mm², but this model holds only to about "
        f"{limit:g}, so its diffusivities and kurtoses come out low.",
        f"Use --b-max {limit:g}, or --b-max auto for each model's own." if can_cut else "",
    )


def _beyond_time(model: Model, acquisition: Acquisition) -> Notice | None:
    times, limit = pulse_timings(acquisition)[:, 1], model.time_limit
    if times.max(initial=0) <= JITTER * limit:
        return None
    short = times[times <= JITTER * limit]
    return warning(
        f"The diffusion time Δ reaches {times.max():g} ms, but this model holds only to about "
        f"{limit:g}. It allows no exchange of water between its pools, which biases the cell "
        "bodies' share and radius.",
        f"Use --diffusion-time {short.max():g}."
        if len(short)
        else "Read them as indices, and compare only scans of one Δ.",
    )


def _living_constants(model: Model, settings: Settings) -> Notice | None:
    """A calibration brings its own constants."""
    living = [
        p
        for p in model.parameters
        if p.constant and p.unit == DIFFUSIVITY and p.name not in settings.fix
    ]
    if not living or settings.calibration is not None:
        return None
    held = " and ".join(f"{p.name} at {p.start:g}" for p in living)
    undeclared = [p.name for p in living if p.fixed_value is None]
    option = f"--fix {undeclared[0]}=VALUE" if undeclared else "--tissue fixed"
    return warning(
        f"The tissue diffuses as slowly as fixed tissue, but the model holds {held} µm²/ms, as in "
        "the living body.",
        f"If it is fixed, give {option}.",
    )
