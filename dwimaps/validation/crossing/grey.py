"""Grey matter: sandi's soma radius and nexi's exchange time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.validation.crossing.packs import SNR
from dwimaps.validation.study import OURS, Claim, Runner, rms, spread_over, with_rician_noise

_NEURITE_RADIUS, _DISPERSION, _REPEATS = 1.0, 55, 20
_SOMAS = {"R": (2.0, 12.0), "f_soma": (0.2, 0.45), "f_neurite": (0.2, 0.45), "D_ex": (0.8, 2.0)}
_NEURITES = {"log_t_ex": (1.0, 2.0), "density": (0.3, 0.6), "D_in": (1.5, 3.0), "D_ex": (1.0, 2.0)}

METHOD = (
    f"Grey matter has the same protocol and noise. Its neurites are cylinders of radius "
    f"{_NEURITE_RADIUS:g} µm with a dispersion of {_DISPERSION}°. For sandi they are sealed, and "
    "are summed with free water and the inside of a sphere of 2 to 12 µm, in which D = 3 µm²/ms; "
    "neurites and spheres each hold 20 to 45% of the signal. For nexi they are packed at a density "
    "f of 0.3 to 0.6, and their permeability P makes t_ex = (1 − f) R / 2P from 10 to 100 ms."
)


class Recovery(NamedTuple):
    """One map's (tissues, 1) true and (tissues, repeats) fitted values."""

    true: Array
    fitted: Array


def soma_radius(runner: Runner, acquisition: Acquisition, count: int, walkers: int) -> Recovery:
    """sandi's R_soma, in the sum of three simulated compartments."""
    neurite = {"kind": "cylinder", "radius": _NEURITE_RADIUS, "dispersion": _DISPERSION}
    neurite["intra"] = {"diffusivity": 2.0}
    neurites = runner.simulate(neurite, acquisition, walkers=walkers).signal
    tissues, signals = spread_over(_SOMAS, count), []
    for seed, tissue in enumerate(tissues):
        sphere = {"kind": "sphere", "radius": tissue["R"], "intra": {"diffusivity": 3.0}}
        free = {"kind": "free", "extra": {"diffusivity": tissue["D_ex"]}}
        somas, water = (
            runner.simulate(substrate, acquisition, walkers=walkers, seed=seed).signal
            for substrate in (sphere, free)
        )
        signals.append(
            water + tissue["f_neurite"] * (neurites - water) + tissue["f_soma"] * (somas - water)
        )
    radii = np.array([[tissue["R"]] for tissue in tissues])
    return Recovery(radii, _fitted(runner, signals, acquisition, "sandi", "R_soma"))


def exchange_time(runner: Runner, acquisition: Acquisition, count: int, walkers: int) -> Recovery:
    """nexi's t_ex, in packs of thin, leaky and dispersed cylinders."""
    tissues, signals = spread_over(_NEURITES, count), []
    times = np.array([10 ** tissue["log_t_ex"] for tissue in tissues])
    for seed, (tissue, t_ex) in enumerate(zip(tissues, times, strict=True)):
        pack = leaky_neurites(tissue["density"], t_ex, tissue["D_in"], tissue["D_ex"])
        signals.append(runner.simulate(pack, acquisition, walkers=walkers, seed=seed).signal)
    return Recovery(times[:, None], _fitted(runner, signals, acquisition, "nexi", "t_ex"))


def leaky_neurites(density: float, t_ex: float, D_in: float, D_ex: float) -> dict[str, object]:
    """The substrate with this exchange time: water leaves at 2P/R, which is (1 − f)/t_ex."""
    return {
        "kind": "packed",
        "count": 300,
        "radius": _NEURITE_RADIUS,
        "density": density,
        "permeability": (1 - density) * _NEURITE_RADIUS / (2 * t_ex),
        "dispersion": _DISPERSION,
        "intra": {"diffusivity": D_in},
        "extra": {"diffusivity": D_ex},
    }


def _fitted(
    runner: Runner, signals: list[Array], acquisition: Acquisition, model: str, name: str
) -> Array:
    copies = np.repeat(np.array(signals)[:, None], _REPEATS, axis=1)
    noisy = with_rician_noise(copies, SNR, np.random.default_rng(1))
    method = runner.size("posterior", "least-squares")
    return runner.fit(noisy, acquisition, model, method=method, sigma=1 / SNR)[name]


def judge(soma: Recovery, exchange: Recovery) -> Iterator[Claim]:
    """Each should halve the error of a guess, and be right on the whole."""
    error, guess = rms(soma.fitted - soma.true), soma.true.std()
    yield Claim(
        "sandi's soma radius has at most half the error of guessing.",
        OURS,
        f"{error:.2f} against {guess:.2f} µm",
        error <= guess / 2,
    )
    ratios = np.log(exchange.fitted / exchange.true)
    error, guess = rms(ratios), np.log(exchange.true).std()
    yield Claim(
        "nexi's ln t_ex has at most half the error of guessing.",
        OURS,
        f"{error:.2f} against {guess:.2f}",
        error <= guess / 2,
    )
    for name, (true, fitted) in (("sandi's soma radius", soma), ("nexi's t_ex", exchange)):
        bias = np.nanmedian(fitted / true) - 1
        yield Claim(
            f"In the median, {name} is within 25% of the truth.",
            OURS,
            f"off by {bias:+.0%}",
            abs(bias) <= 0.25,
        )
