"""A weighted least-squares fit under linear constraints, which are added as it breaks them."""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper
from dwimaps.core.maps import Status
from dwimaps.numerics.cholesky import solve_lower, solve_upper
from dwimaps.numerics.projection import Projection, enforce, inner

MOST_ROUNDS = 60
CONSTRAINED, GAVE_UP = int(Status.CONSTRAINED), int(Status.CONSTRAINED | Status.NOT_FITTED)
_LEAST_EIGENVALUE = 0.01  # of the mean diffusivity
_LEAST_DIFFUSIVITY = 0.01


@helper
def least_eigenvalue(mean_diffusivity: float) -> float:
    """In µm²/ms: what a constrained tensor keeps to."""
    return _LEAST_EIGENVALUE * max(mean_diffusivity, _LEAST_DIFFUSIVITY)


@helper
def cut(
    x: Array,
    size: int,
    unconstrained: Array,
    factor: Array,
    normal: Array,
    least: float,
    enough: float,
    active: int,
    state: Projection,
) -> int:
    """Require `normal` · x ≥ least, and update x, unless it is well above `enough`.

    x, `unconstrained` and `normal` are (size,), and `normal` is overwritten. `factor` is the packed
    one of the fit's normal matrix. Returns the new number of active constraints, or −1 if rounding
    defeats it.
    """
    shortfall = least - inner(normal, x)
    if shortfall <= (least - enough) / 2:
        return active
    solve_lower(factor, normal, size)
    shrink = 1 / np.sqrt(inner(normal, normal))
    for k in range(size):
        normal[k] *= shrink
    active = enforce(state, active, normal, shortfall * shrink)
    for k in range(size):
        x[k] = state.point[k]
    solve_upper(factor, x, size)
    for k in range(size):
        x[k] += unconstrained[k]
    return active
