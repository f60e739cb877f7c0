"""Davoodi-Bojd et al.: the index k, R and f against the water exchange ratio (their figure 1)."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array, spiral_directions
from dwimaps.models.exchange import Exchange
from dwimaps.validation.plotting import MARKED, TRUTH, finish, panels
from dwimaps.validation.study import Claim, Findings, Measurements, Plot, Runner, Study, listed

_SHELLS = {360: 6, 1440: 21, 3240: 24, 5760: 24, 9000: 50}
# Radius in µm and density. The abstract does not give its densities.
_GEOMETRIES = tuple(product((1.5, 2.5), (0.5, 0.7)))
_PERMEABILITIES = (0, 0.001, 0.002, 0.003, 0.004, 0.005, 0.006, 0.009, 0.012)
_SNR, _REPEATS = 40, 50
_MAPS = ("k", "R", "f")


def protocol() -> Acquisition:
    """The paper's five shells and one baseline."""
    bvals = [0, *np.repeat(list(_SHELLS), list(_SHELLS.values()))]
    bvecs = np.vstack([np.zeros(3), *map(spiral_directions, _SHELLS.values())])
    return Acquisition(bvals, bvecs, small_delta=10, big_delta=18)


def run(runner: Runner) -> Findings:
    """Simulate each pack, and fit its noisy repeats."""
    walkers, leaks = runner.size((100_000, _PERMEABILITIES), (1500, (0, 0.006, 0.012)))
    acquisition, simulations = protocol(), []
    for seed, ((radius, density), permeability) in enumerate(product(_GEOMETRIES, leaks)):
        pack = {"kind": "packed", "radius": radius, "density": density, "axis": (1, 2, 3)}
        pack |= {"intra": {"diffusivity": 2.0}, "extra": {"diffusivity": 3.0}}
        # Its own seed, so that no two points share their walkers' noise.
        settings = {"walkers": walkers, "seed": seed}
        simulations.append(
            runner.simulate(pack | {"permeability": permeability}, acquisition, **settings)
        )
    shape = len(_GEOMETRIES), len(leaks)
    wxr = np.reshape([x.truth["times"][0]["WXR"] for x in simulations], shape)
    signal = np.reshape([x.signal for x in simulations], (*shape, 1, -1))
    noise = np.random.default_rng(1).standard_normal((*shape, _REPEATS, len(acquisition))) / _SNR
    result = runner.fit(signal + noise, acquisition, "exchange")
    means = {name: result[name].mean(axis=2, dtype=np.float64) for name in _MAPS}
    spreads = {name: result[name].std(axis=2, ddof=1) for name in _MAPS}
    exact = runner.fit(signal[:, :, 0], acquisition, "exchange")["k"]
    method = (
        "Random packs of equal cylinders, with radii of 1.5 and 2.5 µm, densities of 0.5 and 0.7, "
        f"D = 2 inside and 3 µm²/ms outside, and {len(leaks)} permeabilities up to {leaks[-1]} "
        f"µm/ms, are each walked by {walkers:,} walkers. The protocol has δ/Δ = 10/18 ms and 125 "
        f"directions in five shells up to b = 9000. Each pack is fitted {_REPEATS} times in "
        f"Gaussian noise at SNR {_SNR}, and the claims are judged on the means."
    )
    claims = [*_judge_k(wxr, means["k"]), *_judge_structure(wxr, means)]
    plots = {"figure1": _figure(wxr, means, spreads)}
    return Findings(method, claims, {"lines": _table(wxr, means["k"], spreads["k"], exact)}, plots)


def _lines(wxr: Array, values: Array) -> Array:
    """(3, geometries) the slope, the intercept and R² of a straight line against WXR."""
    pairs = zip(wxr, values, strict=True)
    return np.array([(*np.polyfit(x, y, 1), np.corrcoef(x, y)[0, 1] ** 2) for x, y in pairs]).T


def _judge_k(wxr: Array, k: Array) -> Iterator[Claim]:
    slopes, intercepts, r_squared = _lines(wxr, k)
    yield Claim(
        "k rises linearly with WXR, with R² above 0.88 in each geometry.",
        "R² > 0.88",
        f"R² = {listed(r_squared, '.2f')}",
        (r_squared > 0.88).all() and (slopes > 0).all(),
    )
    slope, _, pooled = _lines(wxr.reshape(1, -1), k.reshape(1, -1))[:, 0]
    yield Claim(
        "One line serves every radius and density, with R² above 0.88.",
        "independent of R and f",
        f"R² = {pooled:.2f}",
        pooled > 0.88 and slope > 0,
    )
    yield Claim(
        "The slope hardly depends on the geometry (each within 25% of their mean).",
        "independent of R and f",
        f"slopes {listed(slopes, '.2f')}",
        (np.abs(slopes / slopes.mean() - 1) <= 0.25).all(),
    )
    offsets = intercepts / (intercepts + slopes * wxr[:, -1])
    yield Claim(
        "k is proportional to WXR (with no exchange, each line is under a fifth of its top).",
        "proportional",
        f"{listed(offsets, '.0%')} of its top",
        (np.abs(offsets) < 0.2).all(),
    )


def _judge_structure(wxr: Array, means: dict[str, Array]) -> Iterator[Claim]:
    radii, densities = np.array(_GEOMETRIES).T
    slopes = _lines(wxr, means["f"])[0]
    yield Claim(
        "f falls as WXR rises, in each geometry.",
        "falls",
        f"slopes {listed(slopes, '+.2f')}",
        (slopes < 0).all(),
    )
    for name, truth in (("R", radii), ("f", densities)):
        errors = means[name] / truth[:, None] - 1
        yield Claim(
            f"With no exchange, {name} is estimated (within 25% in each geometry).",
            "figure 1",
            f"off by {listed(errors[:, 0], '+.0%')}",
            (np.abs(errors[:, 0]) <= 0.25).all(),
        )
        sealed, leaky = np.abs(errors).mean(axis=0)[[0, -1]]
        yield Claim(
            f"{name} is further from the truth at the most exchange than with none (mean over "
            "geometries).",
            "deviates",
            f"off by {leaky:.0%} against {sealed:.0%}",
            leaky > sealed,
        )


def _table(wxr: Array, k: Array, spread: Array, exact: Array) -> Measurements:
    columns = {
        **dict(zip(("R, µm", "density"), np.array(_GEOMETRIES).T, strict=True)),
        "highest WXR": wxr[:, -1],
        **dict(zip(("slope", "intercept", "R²"), _lines(wxr, k), strict=True)),
        "standard error of a mean k": spread.mean(axis=1) / np.sqrt(_REPEATS),
        "R² without noise": _lines(wxr, exact)[2],
    }
    caption = "The line of k against WXR. The claims list the geometries in this order."
    return Measurements(caption, list(columns), list(zip(*columns.values(), strict=True)))


def _figure(wxr: Array, means: dict[str, Array], spreads: dict[str, Array]) -> Plot:
    axes = panels(1, 3)
    for panel, name, label in zip(axes, _MAPS, ("k", "R, µm", "f"), strict=True):
        for row, (radius, density) in enumerate(_GEOMETRIES):
            values = wxr[row], means[name][row], spreads[name][row]
            panel.errorbar(*values, label=f"{radius}, {density}", elinewidth=0.5, **MARKED)
        panel.set(xlabel="WXR", ylabel=label)
    for panel, truths in zip(axes[1:], np.array(_GEOMETRIES).T, strict=True):
        for truth in np.unique(truths):
            panel.axhline(truth, label="truth", **TRUTH)
    caption = f"Figure 1: the mean and standard deviation of {_REPEATS} fits."
    return finish(axes, caption, "R, density")


STUDY = Study("the exchange index k against the true exchange ratio", Exchange.citation, run)
