"""Water passes walls at the physical rate, and populations stay in balance."""

import numpy as np
import pytest
from scipy.special import ive, kve

from dwimaps.api.simulate import simulate
from dwimaps.simulation.membranes import passing_chances
from dwimaps.simulation.tissue_config import read_tissue
from tests.simulation.setups import SMALL_PACK, along, assert_within_noise, configure, media

UNEQUAL = media((0.75, 0.1, 2.0), (0.9, 0.4, 1.0))


def escaped(time, radius, permeability, inside, outside):
    """The share that has left one cylinder for an endless bath; the media are pairs (D, c).

    The exact Laplace transform is three resistances in series. Talbot's contour inverts it.
    """
    angles = (np.arange(32) + 0.5) * np.pi / 32
    s = 10 / time * angles * (1 / np.tan(angles) + 1j)
    slope = 10 / time * (1 / np.tan(angles) - angles / np.sin(angles) ** 2 + 1j)
    resistance = 1 / (permeability * min(inside[1], outside[1]))
    for (d, c), bessel in ((inside, ive), (outside, kve)):
        k = np.sqrt(s / d)
        resistance += bessel(0, k * radius) / bessel(1, k * radius) / (c * d * k)
    transform = 2 / (radius * inside[1] * s**2 * resistance)
    return np.mean((np.exp(s * time) * transform * slope).imag)


@pytest.mark.parametrize(
    ("permeability", "inside", "outside", "steps"),
    [
        (0.02, (2, 1), (3, 1), "fixed"),
        (0.1, (1, 0.5), (2, 1), "gaussian"),
        (1.0, (2, 1), (1, 0.7), "fixed"),
        (np.inf, (1.5, 1), (1.5, 1), "gaussian"),
    ],
)
def test_exchange_out_of_a_cylinder_is_exact_at_any_fine_step(permeability, inside, outside, steps):
    substrate = {"kind": "cylinder", "radius": 3, "permeability": permeability}
    for name, (d, c) in {"intra": inside, "extra": outside}.items():
        substrate[name] = {"diffusivity": d, "concentration": c}
    config = configure(substrate, along([1, 0, 0], 1000, 1, [3, 15]), walkers=50_000, steps=steps)
    chosen = simulate(config)
    halved = simulate(config | {"seed": 2, "time_step": chosen.truth["time_step"] / 2})
    for time in chosen.truth["times"] + halved.truth["times"]:
        exact = escaped(time["big_delta"], 3, permeability, inside, outside)
        assert_within_noise(time["WXR"], exact, time["WXR_se"])
    errors = np.hypot(chosen.standard_error, halved.standard_error)
    assert_within_noise(chosen.signal, halved.signal, errors)


@pytest.mark.parametrize(("permeability", "expected"), [(0.006, 0.12), (0.024, 0.32)])
def test_exchange_in_a_pack_matches_an_independent_run(permeability, expected):
    substrate = {"kind": "packed", "radius": 1.5, "density": 0.5, "permeability": permeability}
    substrate |= {"intra": {"diffusivity": 2}, "extra": {"diffusivity": 3}}
    config = configure(substrate, along([1, 0, 0], 1000, 10, 18), walkers=15_000, start="intra")
    time = simulate(config).truth["times"][0]
    assert_within_noise(time["WXR"], expected, time["WXR_se"], allowance=0.005)


@pytest.mark.parametrize("steps", ["fixed", "gaussian"])
@pytest.mark.parametrize("permeability", [0.3, np.inf])
def test_unequal_compartments_keep_their_populations(steps, permeability):
    substrate = SMALL_PACK | UNEQUAL | {"radius": 1, "radius_sd": 0.3, "g_ratio": 0.7}
    substrate |= {"permeability": permeability}
    truth = simulate(configure(substrate, walkers=30_000, steps=steps, time_step=0.05)).truth
    start, end = (np.array(list(truth["walkers"][when].values())) for when in ("start", "end"))
    water = np.array([0.795 * 0.49 * 0.9, 0.795 * 0.51 * 0.4, 0.205])
    np.testing.assert_allclose(start, 30_000 * water / water.sum(), atol=1)
    assert truth["times"][0]["WXR"] > 0.4
    assert_within_noise(end, start, np.sqrt(start * (1 - start / 30_000)))


def chances(permeability, gaussian=False, **changes):
    substrate = SMALL_PACK | UNEQUAL | {"g_ratio": 0.7, "permeability": permeability} | changes
    return passing_chances(read_tissue(substrate, []), np.array([0.01]), gaussian)[0, :3, :3]


def test_the_passing_rule_has_the_right_limits():
    weights = np.array([0.9, 0.4, 1.0]) * np.sqrt([0.75, 0.1, 2.0])
    for permeability in (0.01, 1, 100, np.inf):
        flows = weights[:, None] * chances(permeability)
        np.testing.assert_allclose(flows, flows.T)
    np.testing.assert_allclose(chances(np.inf)[1], [1, 0, 1])
    np.testing.assert_allclose(chances(1e6), chances(np.inf))
    assert chances(1e-4)[1, 0] == pytest.approx(2e-4 * np.sqrt(6 * 0.1 * 0.01) / 0.3, rel=1e-3)
    assert chances(1e-4, True)[1, 0] == pytest.approx(1e-4 * np.sqrt(np.pi * 0.01 / 0.1), rel=1e-3)
    assert not chances(0).any()
    assert not chances(np.inf, myelin={"diffusivity": 1, "concentration": 0}).any()
