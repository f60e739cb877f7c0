"""Baxter and Frank (2013): coated cylinders, in the long-time limit and with clinical pulses."""

from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array, spiral_directions
from dwimaps.simulation import sen_basser
from dwimaps.validation.plotting import MARKED, TRUTH, finish, panels
from dwimaps.validation.study import Claim, Findings, Measurements, Plot, Runner, Study, listed

_CITATION = (
    "Baxter GT, Frank LR. A computational model for diffusion weighted imaging of myelinated "
    "white matter. NeuroImage (2013)."
)
_DIFFUSIVITY = (0.75, 0.03, 2.0)
# δ and Δ in ms, and b.
_NARROW = tuple((0.5, time, 50) for time in (5, 10, 20, 50, 100, 200, 500))
_CLINICAL = (20, 40, 1000)
_DIRECTIONS = 30
# Three times the simulator's own step, which the long walk could not afford.
_LONG_WALKS_STEP = 0.075
_LOSSES = (0.25, 0.5)
_AGREEMENT = 0.03
_HEADER = ("myelin", "AD", "RD", "FA", "AD, limit", "RD, limit", "FA, limit")


class Fibres(NamedTuple):
    """A hexagonal lattice with no membranes. By default it is normal white matter."""

    radius: float = 5.0
    density: float = 0.7
    g_ratio: float = 0.7
    water: float = 0.5

    @property
    def concentration(self) -> tuple[float, float, float]:
        """Of the core, the sheath and the bath."""
        return 0.88, self.water, 0.95

    def thinner(self, loss: float) -> "Fibres":
        """With this share of the sheath's area given to the bath. The axons stay as they are."""
        area = 1 - loss * (1 - self.g_ratio**2)
        return Fibres(self.radius * area**0.5, self.density * area, self.g_ratio / area**0.5)

    def wetter(self, loss: float) -> "Fibres":
        """With the sheath's water this share of the way to the bath's."""
        return self._replace(water=self.water + loss * (self.concentration[2] - self.water))

    def limit(self) -> Array:
        """Sen and Basser's diffusivities along and across, and their FA."""
        lattice = "hexagonal", self.density, self.g_ratio
        along, across = sen_basser(*lattice, _DIFFUSIVITY, self.concentration)
        return np.array([along, across, (along - across) / np.sqrt(along**2 + 2 * across**2)])

    def substrate(self) -> dict[str, Any]:
        """For the simulator."""
        media = zip(("intra", "myelin", "extra"), _DIFFUSIVITY, self.concentration, strict=True)
        shape = {"radius": self.radius, "density": self.density, "g_ratio": self.g_ratio}
        tables = {name: {"diffusivity": d, "concentration": c} for name, d, c in media}
        return {"kind": "hexagonal", "permeability": np.inf, **shape, **tables}


def _tensors(runner: Runner, fibres: Fibres, pulses: Any, walkers: int, **settings: Any) -> Array:
    """(pulses, 3) AD, RD and FA, fitted to one walk's signal for each (δ, Δ, b)."""
    directions = np.vstack([np.zeros(3), spiral_directions(_DIRECTIONS)])
    small, big, b = np.repeat(pulses, len(directions), axis=0).T
    vectors = np.tile(directions, (len(pulses), 1))
    bvals = np.where(vectors.any(axis=1), b, 0)
    acquisition = Acquisition(bvals, vectors, small_delta=small, big_delta=big)
    settings |= {"walkers": walkers, "steps": "gaussian"}
    signal = runner.simulate(fibres.substrate(), acquisition, **settings).signal
    scans = np.arange(len(acquisition)).reshape(len(pulses), -1)
    fits = (runner.fit(signal[volumes], acquisition[volumes], "dti") for volumes in scans)
    return np.array([[fit[name] for name in ("AD", "RD", "FA")] for fit in fits], np.float64)


def run(runner: Runner) -> Findings:
    """Approach the limit, leave it for clinical pulses, and damage the myelin in two ways."""
    long_walk, short_walk = runner.size((100_000, 100_000), (5000, 3000))
    normal = Fibres()
    narrow = _tensors(runner, normal, _NARROW, long_walk, time_step=_LONG_WALKS_STEP)
    tissues = {"normal": normal} | {
        f"{change.__name__}, {loss:.0%}": change(loss)
        for change in (normal.thinner, normal.wetter)
        for loss in _LOSSES
    }
    clinical = np.vstack([_tensors(runner, x, [_CLINICAL], short_walk) for x in tissues.values()])
    limits = np.array([fibres.limit() for fibres in tissues.values()])
    method = (
        "Fibres of outer radius 5 µm and g-ratio 0.7 fill 0.7 of a hexagonal lattice, with no "
        f"membranes. Core, sheath and bath have D = {listed(_DIFFUSIVITY)} µm²/ms and water "
        f"concentrations of {listed(normal.concentration)}. Steps are Gaussian, "
        f"and dti is fitted to {_DIRECTIONS} directions. The limit is approached with "
        f"{long_walk:,} walkers, δ = {_NARROW[-1][0]} ms and b = {_NARROW[-1][2]}; clinical pulses "
        f"have {short_walk:,} walkers, δ/Δ = {_CLINICAL[0]}/{_CLINICAL[1]} ms and b = "
        f"{_CLINICAL[2]}. Thinner myelin gives a share of its area to the bath; wetter myelin's "
        "water goes the same share of the way to the bath's."
    )
    rows = [[name, *clinical[k], *limits[k]] for k, name in enumerate(tissues)]
    caption = "The tensor with clinical pulses, and Sen and Basser's limit (µm²/ms)."
    tables = {
        "tensors": Measurements(caption, _HEADER, rows),
        "alternatives": _alternatives(runner, short_walk // 2),
    }
    plots = {"anisotropy": _figure(narrow, clinical, limits)}
    return Findings(method, _judge(narrow[-1], clinical, limits), tables, plots)


def _alternatives(runner: Runner, walkers: int) -> Measurements:
    """The paper's tissue is not known to us, so show how much hangs on our choice of it."""
    normal = Fibres()
    swollen = (1 - (1 - _LOSSES[-1]) * (1 - normal.g_ratio**2)) ** 0.5
    tissues = {
        "normal, radius 10 µm": normal._replace(radius=10.0),
        "normal, radius 20 µm": normal._replace(radius=20.0),
        f"thinner from within, {_LOSSES[-1]:.0%}": normal._replace(g_ratio=swollen),
        "as wet as the bath": normal.wetter(1),
    }
    rows = [
        [name, *_tensors(runner, fibres, [_CLINICAL], walkers)[0], *fibres.limit()]
        for name, fibres in tissues.items()
    ]
    caption = (
        "Other tissues, on which no claim is judged. Myelin that thins from within gives its area "
        "to the axon."
    )
    return Measurements(caption, _HEADER, rows)


def _by_damage(values: Array) -> Array:
    """(2, 1 + losses) thinner and wetter, each led by normal, from one value a tissue."""
    return np.insert(values[1:].reshape(2, -1), 0, values[0], axis=1)


def _judge(longest: Array, clinical: Array, limits: Array) -> list[Claim]:
    errors = longest[:2] / limits[0, :2] - 1
    thinner, wetter = _by_damage(clinical[:, 2])[:, -1] - clinical[0, 2]
    return [
        Claim(
            f"At low b, short pulses and Δ = {_NARROW[-1][1]} ms, the diffusivities along and "
            f"across the fibres meet Sen and Basser's (within {_AGREEMENT:.0%}).",
            "agree",
            f"{listed(longest[:2], '.3f')} against {listed(limits[0, :2], '.3f')} µm²/ms",
            (np.abs(errors) <= _AGREEMENT).all(),
        ),
        Claim(
            "Clinical pulses give a lower FA than the limit (by over 0.01).",
            "lower",
            f"{clinical[0, 2]:.3f} against {limits[0, 2]:.3f}",
            clinical[0, 2] < limits[0, 2] - 0.01,
        ),
        Claim(
            f"With clinical pulses, wetter myelin changes FA more than thinner myelin does (at a "
            f"loss of {_LOSSES[-1]:.0%}).",
            "a greater effect",
            f"wetter {wetter:+.3f}, thinner {thinner:+.3f}",
            abs(wetter) > abs(thinner),
        ),
    ]


def _figure(narrow: Array, clinical: Array, limits: Array) -> Plot:
    axes, times = panels(1, 3), [pulse[1] for pulse in _NARROW]
    for column, (panel, name) in enumerate(zip(axes[[0, 0, 1]], ("AD", "RD", "FA"), strict=True)):
        panel.semilogx(times, narrow[:, column], color="C0", label="narrow pulses", **MARKED)
        panel.plot(_CLINICAL[1], clinical[0, column], "s", color="C3", label="clinical pulses")
        panel.axhline(limits[0, column], label="Sen–Basser", **TRUTH)
        panel.set(xlabel="Δ, ms", ylabel=name if name == "FA" else "AD (above) and RD, µm²/ms")
    curves = zip(_by_damage(clinical[:, 2]), _by_damage(limits[:, 2]), strict=True)
    for (fitted, limit), name, colour in zip(
        curves, ("thinner", "wetter"), ("C1", "C2"), strict=True
    ):
        axes[2].plot((0, *_LOSSES), fitted, color=colour, label=name, **MARKED)
        axes[2].plot((0, *_LOSSES), limit, **TRUTH | {"color": colour})
    axes[2].set(xlabel="loss of myelin", ylabel="FA")
    caption = "The approach to the limit, and FA of damaged myelin with clinical pulses (solid)."
    return finish(axes, caption)


STUDY = Study("coated cylinders against the Sen–Basser limit", _CITATION, run)
