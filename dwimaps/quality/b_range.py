"""The range of b in which a model holds. It is one of b × D, so slow tissue has a wider one."""

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups, least_weighted
from dwimaps.core.arrays import Array
from dwimaps.models.model import Model
from dwimaps.models.settings import Settings
from dwimaps.numerics.quantiles import row_medians

JITTER = 1.03

_LIVING_DIFFUSIVITY = 0.9  # µm²/ms, for which the models state their limits
# Living tissue keeps the stated limits, so that everyone in a study gets the same shells.
_SLOW_DIFFUSIVITIES = (0.03, 0.45)  # µm²/ms; below these there is no decay to go by
_LEAST_B = 500.0  # s/mm², above perfusion, and enough for slow tissue to decay
# Between two shells that centre on up to this b, living tissue stays faster than that diffusivity.
_LATEST_MIDPOINT, _SLOW_LATER = 2050.0, 0.36
_DIM = 0.25  # of the typical baseline
_LEAST_REACH = 0.25  # of a model's limit


def b_scale_of(samples: Array, acquisition: Acquisition) -> float:
    """How many times higher b must be for these (voxels, N) samples to decay as living tissue."""
    diffusivity, (low, high) = _typical_diffusivity(samples, acquisition), _SLOW_DIFFUSIVITIES
    return round(_LIVING_DIFFUSIVITY / diffusivity, 1) if low < diffusivity < high else 1.0


def looks_fixed(samples: Array, acquisition: Acquisition) -> bool:
    """Whether these (voxels, N) samples decay too slowly for living tissue.

    Free water around fixed tissue speeds the first decay, so the next shell counts too.
    """
    if b_scale_of(samples, acquisition) > 1:
        return True
    b, first, groups = acquisition.bvals, _first_shell(acquisition), echo_groups(acquisition)
    later = (groups == groups[first][0]) & (b >= 1.5 * b[first].max())
    later &= b <= _LATEST_MIDPOINT * 2 - b[first].min()
    if not later.any():
        return False
    second = later & (b <= 1.2 * b[later].min())
    return _SLOW_DIFFUSIVITIES[0] < _decay_rate(samples, b, first, second) < _SLOW_LATER


def _first_shell(acquisition: Acquisition) -> Array:
    """(N,) the lowest shell of at least `_LEAST_B`, or else the highest, at one TE."""
    b, groups = acquisition.bvals, echo_groups(acquisition)
    first = np.where(b >= min(_LEAST_B, b.max()), b, np.inf).argmin()
    return (groups == groups[first]) & (b >= b[first]) & (b <= 1.2 * b[first])


def _typical_diffusivity(samples: Array, acquisition: Acquisition) -> float:
    """In µm²/ms, of the median bright voxel, up to the first shell of `_LEAST_B`. Else NaN."""
    weighted, groups = _first_shell(acquisition), echo_groups(acquisition)
    lowest = groups == groups[weighted][0]
    lowest[lowest] = least_weighted(acquisition[lowest])
    if (weighted & lowest).any():
        return np.nan
    return _decay_rate(samples, acquisition.bvals, lowest, weighted)


def _decay_rate(samples: Array, b: Array, lowest: Array, weighted: Array) -> float:
    """In µm²/ms, of the median bright voxel, between two (N,) choices of volumes."""
    before, after = (row_medians(samples[:, x]).astype(np.float64) for x in (lowest, weighted))
    usable = np.isfinite(before) & np.isfinite(after) & (before > 0) & (after > 0)
    if not usable.any():
        return np.nan
    before, after = before[usable], after[usable]
    # Background does not decay. A mean weighted by the signal itself is hardly moved by it.
    bright = before > _DIM * np.average(before, weights=before)
    decay = np.median(np.log(before[bright] / after[bright]))
    return float(1000 * decay / (b[weighted].mean() - b[lowest].mean()))


def b_limit(model: Model, settings: Settings, b_scale: float) -> float:
    """In s/mm², the highest b at which the model holds in tissue of this `b_scale_of`."""
    return model.highest_b(settings) * b_scale


def volumes_in_range(
    model: Model, acquisition: Acquisition, settings: Settings, b_scale: float = 1.0
) -> Array | None:
    """(N,) the volumes within the model's range of b; None if it cannot be fitted to them."""
    within = volumes_up_to(acquisition, b_limit(model, settings, b_scale))
    return within if _can_fit(model, acquisition, within, settings) else None


def automatic_volumes(
    model: Model, acquisition: Acquisition, settings: Settings, b_scale: float
) -> Array:
    """(N,) the volumes in the model's range, and as few higher shells as it cannot do without.

    Shells that reach only a small part of the range decay too little to be fitted alone.
    """
    limit = b_limit(model, settings, b_scale)
    for b_max in sorted({limit, *(shell.b for shell in acquisition.shells if shell.b > limit)}):
        within = volumes_up_to(acquisition, b_max)
        reaches = acquisition.bvals[within].max(initial=0) >= _LEAST_REACH * limit
        if reaches and _can_fit(model, acquisition, within, settings):
            return within
    return np.ones(len(acquisition), bool)


def volumes_up_to(acquisition: Acquisition, b_max: float, slack: float = JITTER) -> Array:
    """(N,) those of at most this b. A shell is kept whole if its mean is within the `slack`."""
    within = acquisition.baselines | (acquisition.bvals <= b_max)
    for shell in acquisition.shells:
        within[shell.volumes] |= shell.b <= slack * b_max
    return within


def _can_fit(model: Model, acquisition: Acquisition, within: Array, settings: Settings) -> bool:
    has_weighted = (within & ~acquisition.baselines).any()
    return bool(has_weighted) and not model.lacks(acquisition[within], settings)
