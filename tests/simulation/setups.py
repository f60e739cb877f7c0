"""Configurations and checks that the simulator's tests share."""

import numpy as np

from dwimaps.core.acquisition import Acquisition

FREE = {"kind": "free", "extra": {"diffusivity": 2.0}}
CYLINDER = {"kind": "cylinder", "radius": 5.0, "intra": {"diffusivity": 2.0}}
FIEREMANS = {
    "kind": "packed",
    "radius": 5.0,
    "radius_sd": 1.75,
    "count": 9000,
    "density": 0.795,
    "intra": {"diffusivity": 1.0},
    "extra": {"diffusivity": 2.5},
}
SMALL_PACK = FIEREMANS | {"count": 40}


def media(diffusivities, concentrations):
    rows = zip(("intra", "myelin", "extra"), diffusivities, concentrations, strict=True)
    return {name: {"diffusivity": d, "concentration": c} for name, d, c in rows}


def along(direction, bvals, small_delta, big_delta, **more):
    """Pulses along one direction; b and the timings broadcast against each other."""
    b, small, big = np.broadcast_arrays(np.atleast_1d(bvals), small_delta, big_delta)
    vectors = np.tile(direction, (len(b), 1))
    return Acquisition(b, vectors, small_delta=small, big_delta=big, **more)


def configure(substrate, acquisition=None, **options):
    if acquisition is None:
        acquisition = along([1, 0, 0], [0, 1000], 2, 10)
    return {"seed": 1, "walkers": 500, "substrate": substrate, "acquisition": acquisition} | options


def assert_within_noise(values, expected, standard_error, allowance=1e-7):
    """Within four standard errors, plus what the expected values are themselves unsure by."""
    misses = np.abs(np.subtract(values, expected))
    assert np.all(misses <= 4 * np.asarray(standard_error) + allowance), (misses, standard_error)
