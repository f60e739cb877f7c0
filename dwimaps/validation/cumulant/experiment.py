"""The phantom's signal across the fibres, and both models fitted to it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.validation.study import Runner, with_rician_noise

TIMES = np.array([2, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100.0])
RANGES = (500, 1000, 1500, 2500, 5000, 10_000)
ORDERS = tuple(range(1, 11))
DENSITY = 0.795
BIEXP_MAPS, CUMULANT_MAPS = ("f_slow", "D_slow", "D_fast"), ("D_app", "K_app")
NOISY_TIME, NOISY_RANGE, NOISY_ORDERS = 50.0, 2500, (2, 3, 4, 5)
NOISY_PLACE = RANGES.index(NOISY_RANGE), list(TIMES).index(NOISY_TIME)
SNRS, JUDGED_SNR = (25, 50, 100, 200, 400), 100

_B_VALUES = 41
_PULSE = 0.7
# The mean of three such directions is that of all directions across the fibres, up to kurtosis.
_ACROSS = np.array([[np.cos(a), np.sin(a), 0] for a in np.radians([0, 60, 120])])
_PACK = {
    "kind": "packed",
    "radius": 5.0,
    "radius_sd": 1.75,
    "count": 9000,
    "density": DENSITY,
    "intra": {"diffusivity": 1.0},
    "extra": {"diffusivity": 2.5},
}
_HELD = {"S0": 1.0}

Maps = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Phantom:
    """What was measured.

    Attributes:
        truth: (times,) D_app, K_app, D_in and D_ex, from displacements across the fibres.
        biexp: (ranges, times) its maps, and "r", the correlation of fitted and simulated signal.
        cumulant: (orders, ranges, times) its maps. Order 1 has NaN for K_app.
        noisy: by model, (SNRs, repeats) its maps. Cumulants go by their order.
    """

    method: str
    cylinders: Array
    truth: Maps
    biexp: Maps
    cumulant: Maps
    noisy: dict[str | int, Maps]

    def errors(self, name: str) -> Array:
        """(orders, ranges, times) a cumulant map's relative error."""
        return self.cumulant[name] / self.truth[name] - 1

    def scatter(self, model: str | int, name: str) -> Array:
        """(SNRs,) a map's interquartile range in noise, over its value without noise.

        K_app is a ratio of noisy coefficients, so it has no standard deviation to speak of.
        """
        exact = self.biexp[name] if isinstance(model, str) else self.cumulant[name][model - 1]
        lower, upper = np.nanpercentile(self.noisy[model][name], [25, 75], axis=1)
        return (upper - lower) / abs(exact[NOISY_PLACE])


def measure(runner: Runner) -> Phantom:
    """Simulate once for all Δ and b, and fit each range of b."""
    walkers, repeats = runner.size((300_000, 2000), (20_000, 200))
    grids = np.linspace(0, RANGES, _B_VALUES).T
    b, places = np.unique(grids, return_inverse=True)
    times, bvals, directions = np.meshgrid(TIMES, b, np.arange(len(_ACROSS)), indexing="ij")
    acquisition = Acquisition(
        bvals.ravel(), _ACROSS[directions.ravel()], small_delta=_PULSE, big_delta=times.ravel()
    )
    simulation = runner.simulate(_PACK, acquisition, walkers=walkers, time_step=0.07)
    across = simulation.signal.reshape(times.shape).mean(axis=2)
    curves = [
        (across[:, columns], Acquisition(grid))
        for grid, columns in zip(grids, places.reshape(grids.shape), strict=True)
    ]
    signal, protocol = curves[RANGES.index(NOISY_RANGE)]
    noisy = _fit_in_noise(runner, signal[TIMES == NOISY_TIME], protocol, repeats)
    cumulant = [_stack([_cumulant(runner, *curve, order) for curve in curves]) for order in ORDERS]
    method = (
        f"{_PACK['count']:,} sealed cylinders with radii of 5 ± 1.75 µm fill {DENSITY:.1%} of a "
        f"periodic square, with D = 1.0 inside and 2.5 µm²/ms outside. {walkers:,} walkers take "
        f"steps of 0.07 ms, with δ = {_PULSE} ms and Δ from {TIMES[0]:g} to {TIMES[-1]:g} ms. Each "
        f"range of b has {_B_VALUES} evenly spaced values across the fibres, and S0 is fixed. The "
        f"truth comes from the walkers' displacements. Noise is Rician, with {repeats:,} repeats "
        f"at Δ = {NOISY_TIME:g} ms and b ≤ {NOISY_RANGE}; scatter is the interquartile range over "
        "the value without noise."
    )
    biexp = _stack([_biexp(runner, *curve) for curve in curves])
    truth = _truth(simulation.truth["times"])
    return Phantom(method, simulation.cylinders, truth, biexp, _stack(cumulant), noisy)


def _truth(times: list[dict[str, Any]]) -> Maps:
    def row(time: dict[str, Any]) -> Maps:
        inside, outside = (time["compartments"][k]["perpendicular"] for k in ("intra", "extra"))
        overall = {name: time["perpendicular"][name] for name in CUMULANT_MAPS}
        return overall | {"D_in": inside["D_app"], "D_ex": outside["D_app"]}

    return _stack([row(time) for time in times])


def _stack(rows: list[Maps]) -> Maps:
    return {name: np.array([row[name] for row in rows], np.float64) for name in rows[0]}


def _cumulant(runner: Runner, signal: Array, acquisition: Acquisition, order: int) -> Maps:
    result = runner.fit(signal, acquisition, "cumulant", order=order, fix=_HELD)
    return {name: result.get(name, np.full(signal.shape[:-1], np.nan)) for name in CUMULANT_MAPS}


def _biexp(runner: Runner, signal: Array, acquisition: Acquisition) -> Maps:
    # With Gaussian water alone the two components merge, so the best minimum takes a search.
    result = runner.fit(signal, acquisition, "biexp", fix=_HELD, starts=20)
    r = [np.corrcoef(*pair)[0, 1] for pair in zip(signal, result.predict(), strict=True)]
    return {name: result[name] for name in BIEXP_MAPS} | {"r": np.array(r)}


def _fit_in_noise(
    runner: Runner, signal: Array, acquisition: Acquisition, repeats: int
) -> dict[str | int, Maps]:
    random, copies = np.random.default_rng(1), np.tile(signal, (repeats, 1))
    noisy = np.array([with_rician_noise(copies, snr, random) for snr in SNRS])
    biexp = runner.fit(noisy, acquisition, "biexp", fix=_HELD)
    fits: dict[str | int, Maps] = {"biexp": {name: biexp[name] for name in BIEXP_MAPS}}
    return fits | {order: _cumulant(runner, noisy, acquisition, order) for order in NOISY_ORDERS}
