"""How precisely an acquisition measures each parameter: Cramér–Rao bounds in typical tissue."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, gradient_strengths
from dwimaps.core.arrays import Array, spiral_directions
from dwimaps.core.parameter import DIFFUSIVITY
from dwimaps.estimators.estimator import Estimator
from dwimaps.estimators.posterior.scanner import typical_gain
from dwimaps.estimators.registry import prepare
from dwimaps.estimators.samples import Chunk
from dwimaps.models.compartments.van_gelderen import d_cyl_of, radius_for
from dwimaps.models.model import S0, Model, Values
from dwimaps.models.registry import find_model
from dwimaps.models.requirements import plane_normal
from dwimaps.models.settings import Settings
from dwimaps.numerics.frames import frames_along
from dwimaps.quality.b_range import volumes_in_range

TYPICAL_RADIUS = 2.0  # µm
LARGEST_RADIUS = 20.0

_ORIENTATIONS = 9
_THIN, _STEP = 0.5, 1e-4  # µm


class Noise(NamedTuple):
    """What a scan's precision depends on, besides its protocol.

    Attributes:
        snr: S0/σ at the shortest TE.
        gain: (N,) each volume's baseline relative to that.
        b_scale: how many times as slow as living brain the tissue is.
    """

    snr: float
    gain: Array
    b_scale: float = 1.0


def planned_noise(acquisition: Acquisition, snr: float) -> Noise:
    """For a protocol alone, whose signal is taken to relax with `ASSUMED_T2`."""
    return Noise(snr, typical_gain(acquisition))


def cramer_rao_bounds(
    model: Model, acquisition: Acquisition, settings: Settings, noise: Noise, any_b: bool = False
) -> dict[str, tuple[float, float]]:
    """By scalar map: its typical value, and the least standard deviation that a fit can have.

    The deviation is the median over fibre directions, and infinite where nothing is measured. Only
    volumes in the model's range of b count, unless `any_b`; where those are too few, there is none.
    """
    within: Array | None = np.ones(len(acquisition), bool)
    if not any_b:
        within = volumes_in_range(model, acquisition, settings, noise.b_scale)
    if within is None:
        return {}
    acquisition, noise = acquisition[within], noise._replace(gain=noise.gain[within])
    # Slow tissue gives the signal that typical tissue gives at a lower b.
    slowing = noise.b_scale if _depends_on_b_times_d(model, settings) else 1.0
    acquisition = acquisition._replace(bvals=acquisition.bvals / slowing)
    estimator = _least_squares(model, acquisition, settings)
    truth = _truth(estimator, _frames(settings))
    chunk = _exact_chunk(estimator, truth, noise)
    with np.errstate(all="ignore"):
        deviations, typical = (
            estimator.precision(truth, chunk),
            estimator.typical_maps(truth, chunk),
        )
    found = {}
    for name, info in estimator.maps.items():
        if info.components == 1 and name in deviations:
            spread = np.inf if name in estimator.undetermined else _median(deviations[name])
            divisor = slowing if info.unit == DIFFUSIVITY else 1.0
            found[name] = float(np.median(typical[name])) / divisor, float(spread) / divisor
    return found


def _depends_on_b_times_d(model: Model, settings: Settings) -> bool:
    """Whether its diffusivities are all free, and it has no length or time of its own."""
    is_held = settings.fix or any(parameter.constant for parameter in model.parameters)
    return not (is_held or model.requirements.diffusion_times)


def smallest_radius(acquisition: Acquisition, settings: Settings, noise: Noise) -> float | None:
    """The smallest radius, in µm, whose signal stands two standard deviations from a stick's.

    All other parameters of zeppelin-cylinder are free. The radius is infinite if none up to
    `LARGEST_RADIUS` does, and None where that model cannot be fitted.
    """
    model = find_model("zeppelin-cylinder")
    normal = plane_normal(acquisition)
    direction = settings.direction or (None if normal is None else tuple(normal.tolist()))
    fix = {name: value for name, value in settings.fix.items() if name in ("d_par", "d_perp", "f")}
    settings = Settings(direction=direction, fix=fix)
    if model.obstacle(acquisition, settings):
        return None
    own = model.own_volumes(acquisition)
    acquisition, noise = acquisition[own], noise._replace(gain=noise.gain[own])
    estimator = _least_squares(model, acquisition, settings)
    truth = _truth(estimator, _frames(settings))
    truth["R"][:] = _THIN
    with np.errstate(all="ignore"):
        deviation = _median(estimator.precision(truth, _exact_chunk(estimator, truth, noise))["R"])
    # The signal is linear in D_cyl, not in R, so the deviation is carried over in that.
    strengths, small, big = (
        gradient_strengths(acquisition),
        acquisition.small_delta,
        acquisition.big_delta,
    )
    assert strengths is not None and small is not None and big is not None
    timing = np.array([small[strengths.argmax()], big[strengths.argmax()]])
    d_par = truth["d_par"][:1].copy()
    thin, thicker, largest = d_cyl_of(
        np.array([_THIN, _THIN + _STEP, LARGEST_RADIUS]), d_par.repeat(3), *timing
    )
    detectable = 2 * deviation * (thicker - thin) / _STEP
    if not detectable < largest:
        return np.inf
    return float(radius_for(np.array([detectable]), d_par, timing, np.array([LARGEST_RADIUS]))[0])


def _median(deviations: Array) -> Array:
    return np.median(np.where(np.isnan(deviations), np.inf, deviations), axis=-1)


def _least_squares(model: Model, acquisition: Acquisition, settings: Settings) -> Estimator:
    # The bound is that of least squares, whichever estimator the model has by default.
    plain = Settings(
        method="least-squares" if model.default_method else None,
        fix=settings.fix,
        direction=settings.direction,
        uncertainty=True,
        knows_sigma=True,
    )
    fix = {name: value for name, value in plain.fix.items() if name != S0.name}
    return prepare(model, acquisition, replace(plain, fix=fix))


def _frames(settings: Settings) -> Array:
    axes = (
        np.array([settings.direction]) if settings.direction else spiral_directions(_ORIENTATIONS)
    )
    return frames_along(axes, spiral_directions(7)[5])


def _truth(estimator: Estimator, frames: Array) -> Values:
    truth = {S0.name: np.ones(len(frames)), **estimator.model.typical(frames)}
    fixed = {name: value for name, value in estimator.settings.fix.items() if name in truth}
    return truth | {name: np.full(len(frames), value) for name, value in fixed.items()}


def _exact_chunk(estimator: Estimator, truth: Values, noise: Noise) -> Chunk:
    signal = estimator.model.predict(estimator.acquisition, truth) * noise.gain
    return Chunk(signal, np.full(len(signal), 1 / noise.snr), estimator.acquisition)
