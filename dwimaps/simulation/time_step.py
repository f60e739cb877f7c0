"""Choosing time steps that resolve the geometry and the sequence, and checking a given one."""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import warning
from dwimaps.simulation import membranes
from dwimaps.simulation.config import Settings
from dwimaps.simulation.sequence import Sequence
from dwimaps.simulation.space import Sizes
from dwimaps.simulation.stepping import Stretches
from dwimaps.simulation.substrate import COMPARTMENTS

MOST_STEPS = 2_000_000
MOST_WALKER_STEPS = 10**13

_STEPS_A_RADIUS = 4
_STEPS_A_WIDTH = 2
_MOST_VOXELS = 3
_EXCESS_RESISTANCE = 0.015
_COARSE, _COARSE_FOR_SEQUENCE, _ABSURD = 4, 8, 40_000


def plan_steps(
    settings: Settings, sizes: Sizes, sequence: Sequence, notices: list[str]
) -> Stretches:
    """Cut each of the sequence's stretches into equal steps, none longer than the time step."""
    suited = geometric_time_step(settings, sizes)
    longest = np.minimum(suited, sequence.longest_steps)
    durations = np.diff(sequence.edges)
    if settings.time_step is not None:
        longest = np.full(len(durations), settings.time_step)
    counts = np.maximum(np.ceil(durations / longest - 1e-9), 1)
    _check_size(settings, counts.sum(), longest.min(), sequence.edges[-1])
    time_steps = durations / counts
    _check_voxels(settings, sizes.voxel, time_steps.max(), suited)
    _check_time_step(time_steps, suited, sequence, notices)
    passing = membranes.passing_chances(settings.tissue, time_steps, settings.gaussian)
    return Stretches(np.append(0, np.cumsum(counts)).astype(np.int64), time_steps, passing)


def geometric_time_step(settings: Settings, sizes: Sizes) -> float:
    """The longest step in ms that resolves every compartment that walkers can reach."""
    tissue = settings.tissue
    if not tissue.walls:
        return np.inf
    reached = _reached(settings)
    widths, curvature_radii, voxel = sizes
    lengths = np.minimum(widths / _STEPS_A_WIDTH, curvature_radii / _STEPS_A_RADIUS).clip(max=voxel)
    moving = reached & (tissue.column("diffusivity") > 0)
    if not moving.any():
        return np.inf
    dt = np.min(lengths[moving] ** 2 / 6 / tissue.column("diffusivity")[moving])
    conductivity = tissue.column("concentration") * tissue.column("diffusivity")
    for wall in membranes.open_walls(tissue):
        # A wall between unlike media resists a little too much. Keep that small beside the rest.
        sides = list(wall)
        in_series = np.sum(np.minimum(widths, curvature_radii)[sides] / conductivity[sides])
        allowed = _EXCESS_RESISTANCE * (membranes.membrane_resistance(tissue, wall) + in_series)
        while membranes.excess_resistance(tissue, wall, dt, settings.gaussian) > allowed:
            dt *= 0.9
    return float(dt)


def _reached(settings: Settings) -> Array:
    reached = settings.water > 0
    walls = membranes.open_walls(settings.tissue)
    for wall in walls * len(walls):  # Each round reaches one wall further.
        reached[list(wall)] = reached[list(wall)].any()
    return reached


def collisions_a_step(settings: Settings, sizes: Sizes, dt: float) -> Array:
    """(4,) about how often a walker that starts in each compartment meets a wall in one step."""
    tissue = settings.tissue
    if not tissue.walls:
        return np.zeros(len(COMPARTMENTS))
    widths = sizes.widths
    rates = np.sqrt(6 * tissue.column("diffusivity") * dt) / 2 / np.where(widths, widths, np.inf)
    return np.full_like(rates, rates.max()) if membranes.open_walls(tissue) else rates


def _check_size(settings: Settings, steps: float, dt: float, duration: float) -> None:
    if steps > MOST_STEPS:
        remedy = "Give a longer time_step"
        if settings.time_step is None:
            remedy += ", or widen the narrowest compartment"
        raise InputError(
            f"{duration:g} ms in steps of {dt:.3g} ms is {steps:.3g} steps, and the limit is "
            f"{MOST_STEPS:,}. {remedy}. Times are in ms and lengths in µm."
        )
    if steps * settings.walkers > MOST_WALKER_STEPS:
        raise InputError(
            f"{settings.walkers:,} walkers over {steps:,.0f} steps is past the limit of "
            f"{MOST_WALKER_STEPS:.0e} walker-steps. Use fewer walkers or a longer time_step."
        )


def _check_voxels(settings: Settings, voxel: float, dt: float, suited: float) -> None:
    """A long step bounces straight back from a staircase, so it would measure the voxels."""
    fastest = settings.tissue.column("diffusivity")[_reached(settings)].max()
    if settings.tissue.walls and (length := np.sqrt(6 * fastest * dt) / voxel) > _MOST_VOXELS:
        raise InputError(
            f"A time_step of {dt:.3g} ms is a step of {length:.3g} voxels, and the limit is "
            f"{_MOST_VOXELS}. Leave time_step out, or use at most {suited:.2g}."
        )


def _check_time_step(
    time_steps: Array, suited: float, sequence: Sequence, notices: list[str]
) -> None:
    dt = time_steps.max()
    advice = f"Leave time_step out, or use at most {min(suited, sequence.longest_steps.min()):.2g}."
    if dt > _ABSURD * suited:
        raise InputError(
            f"A time_step of {dt:.3g} ms would cross a compartment a hundred times in each step. "
            + advice
        )
    if dt > _COARSE * suited:
        notices.append(
            warning(
                f"A time_step of {dt:.3g} ms is too coarse for this geometry. Walls still hold, "
                "but diffusion across the fibres and exchange are biased.",
                advice,
            )
        )
    elif (time_steps > _COARSE_FOR_SEQUENCE * sequence.longest_steps).any():
        notices.append(
            warning(
                f"A time_step of {dt:.3g} ms is too coarse for this sequence: with so few steps, "
                "even free diffusion is biased.",
                advice,
            )
        )
