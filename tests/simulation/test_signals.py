"""Signals against closed forms and against MISST."""

import numpy as np
import pytest
from scipy.special import j1

from dwimaps.api.simulate import simulate
from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import spiral_directions
from tests.simulation.setups import (
    CYLINDER,
    FREE,
    SMALL_PACK,
    along,
    assert_within_noise,
    configure,
)

GAMMA = 2.6752218744e-4  # rad/µm per ms and mT/m


@pytest.mark.parametrize("steps", ["fixed", "gaussian"])
def test_free_water_decays_exponentially_for_any_mix_of_timings(steps):
    b = np.linspace(0, 2000, 40)
    small, big = np.tile([[0.3, 5], [7.7, 7.7], [10.6, 43.1], [2, 20]], (10, 1)).T
    acquisition = Acquisition(b, spiral_directions(40), small_delta=small, big_delta=big)
    result = simulate(configure(FREE, acquisition, walkers=100_000, steps=steps))
    assert result.signal[0] == 1
    assert_within_noise(result.signal, np.exp(-b * 2e-3), result.standard_error)
    spread = (1 - np.exp(-b * 4e-3)) / np.sqrt(2)
    np.testing.assert_allclose(result.standard_error, spread / np.sqrt(100_000), 0.03, 1e-8)
    assert [time["big_delta"] for time in result.truth["times"]] == [5, 7.7, 20, 43.1]
    for time in result.truth["times"]:
        for moments in (time["parallel"], time["perpendicular"]):
            assert_within_noise(moments["D_app"], 2, moments["D_app_se"])
            assert_within_noise(moments["K_app"], 0, moments["K_app_se"])


@pytest.mark.parametrize(("steps", "kurtosis"), [("fixed", -1.2), ("gaussian", 0)])
def test_one_step_has_its_own_distribution(steps, kurtosis):
    acquisition = along([1, 0, 0], 1000, 1, 1)
    result = simulate(configure(FREE, acquisition, walkers=400_000, steps=steps, time_step=1))
    for direction in ("parallel", "perpendicular"):
        moments = result.truth["times"][0][direction]
        assert_within_noise(moments["D_app"], 2, moments["D_app_se"])
        assert_within_noise(moments["K_app"], kurtosis, moments["K_app_se"])


@pytest.mark.parametrize("steps", ["fixed", "gaussian"])
def test_one_cylinder_matches_misst(real_data, steps):
    b, short, long = np.loadtxt(real_data / "misst-cylinder" / "signal.tsv", skiprows=1).T
    acquisition = along([1, 0, 0], np.tile(b, 2), np.repeat([1, 30], len(b)), 40)
    result = simulate(configure(CYLINDER, acquisition, walkers=100_000, steps=steps))
    assert_within_noise(result.signal, np.append(short, long), result.standard_error, 0.0012)


def test_a_tilted_cylinder_diffracts_across_its_axis_and_is_free_along_it():
    axis, across = np.array([1, 2, 2]) / 3, np.array([2, 1, -2]) / 3
    q = np.linspace(0.1, 1, 10)
    b = np.append(1000 * q**2 * 40, 400)
    acquisition = Acquisition(b, [across] * 10 + [axis], small_delta=0.001, big_delta=40)
    result = simulate(configure(CYLINDER | {"axis": [1, 2, 2]}, acquisition, walkers=50_000))
    expected = np.append((2 * j1(5 * q) / (5 * q)) ** 2, np.exp(-0.8))
    assert_within_noise(result.signal, expected, result.standard_error)


def test_a_volume_without_a_vector_is_the_mean_over_directions():
    vectors = np.vstack([spiral_directions(200), [0, 0, 0]])
    acquisition = Acquisition(np.full(201, 2000), vectors, small_delta=5, big_delta=20)
    result = simulate(configure(CYLINDER, acquisition, walkers=30_000))
    assert_within_noise(result.signal[-1], result.signal[:-1].mean(), result.standard_error[-1])
    assert "mean signal over all directions" in result.notices[0]


def test_standard_errors_match_the_scatter_between_seeds():
    lattice = {"kind": "square", "radius": 5, "density": 0.5, "permeability": 0.2}
    lattice |= {"intra": {"diffusivity": 1, "t2": 10}, "extra": {"diffusivity": 2, "t2": 80}}
    values, errors = [], []
    for seed in range(200):
        result = simulate(configure(lattice, seed=seed, walkers=1000, time_step=0.2))
        time = result.truth["times"][0]
        moments = time["perpendicular"]
        values.append([result.signal[1], time["WXR"], moments["D_app"], moments["K_app"]])
        errors.append(
            [result.standard_error[1], time["WXR_se"], moments["D_app_se"], moments["K_app_se"]]
        )
    ratios = np.std(values, axis=0, ddof=1) / np.sqrt(np.mean(np.square(errors), axis=0))
    assert_within_noise(ratios, 1, 1 / np.sqrt(2 * 199))


def test_t2_and_concentration_weight_the_compartments():
    substrate = SMALL_PACK | {
        "g_ratio": 0.7,
        "intra": {"diffusivity": 1, "concentration": 0.9, "t2": 80},
        "myelin": {"diffusivity": 0.1, "concentration": 0.4, "t2": 15},
        "extra": {"diffusivity": 2},
    }
    acquisition = along([0, 0, 1], [0, 1000, 0], 2, 10, echo_time=[20, 20, 50])
    result = simulate(configure(substrate, acquisition, walkers=20_000))
    volumes = np.array([0.795 * 0.49, 0.795 * 0.51, 0.205])
    early, late = (
        volumes * [0.9, 0.4, 1] * np.exp(-te / np.array([80, 15, np.inf])) for te in (20, 50)
    )
    np.testing.assert_allclose(list(result.truth["volume_fraction"].values()), volumes)
    shares = list(result.truth["signal_fraction"].values())
    np.testing.assert_allclose(shares, early / early.sum())
    expected = [early.sum(), early @ np.exp([-1, -0.1, -2]), late.sum()] / early.sum()
    assert_within_noise(result.signal, expected, result.standard_error)
    np.testing.assert_allclose(shares @ np.array(list(result.compartments.values())), result.signal)
    errors = result.compartment_errors["myelin"]
    assert_within_noise(result.compartments["myelin"], np.exp([0, -0.1, -2]), errors)


def test_t2_follows_a_walker_through_walls():
    substrate = {"kind": "square", "radius": 0.5, "density": 0.5, "permeability": np.inf}
    substrate |= {"intra": {"diffusivity": 2, "t2": 20}, "extra": {"diffusivity": 2, "t2": 60}}
    result = simulate(configure(substrate, start="intra"))
    # In fast exchange the rates average.
    assert result.truth["relaxation"] == pytest.approx(np.exp(-12 * (1 / 40 + 1 / 120)), rel=0.003)
    assert "no echo_time" in result.notices[0]


def test_oscillating_and_isotropic_waveforms_in_free_water():
    times = (np.arange(2000) + 0.5) * 0.02
    waveforms = np.zeros((3, 2000, 3))
    waveforms[1, :, 1] = 800 * np.cos(2 * np.pi * 4 * times / 40)
    waveforms[2] = 300 * np.cos(2 * np.pi * np.outer(times, [2, 3, 4]) / 40) * [1, 1.5, 2]
    result = simulate(
        configure(FREE, {"waveform": waveforms, "waveform_step": 0.02}, walkers=20_000)
    )
    b = 20 * (GAMMA * 40 / (2 * np.pi)) ** 2 * np.array([0, 200**2, 3 * 150**2])
    np.testing.assert_allclose(result.acquisition.bvals, 1000 * b, rtol=1e-4)
    np.testing.assert_allclose(np.abs(result.acquisition.bvecs[1]), [0, 1, 0], atol=1e-12)
    assert_within_noise(result.signal, np.exp(-2 * b), result.standard_error)
    assert result.acquisition.b_delta[1:].tolist() == [1, 0]


def test_sampled_pulses_give_the_signal_of_the_same_pulses_from_a_table(tmp_path):
    lobes = np.repeat([1, 0, -1], [50, 150, 50])
    np.savetxt(tmp_path / "pulses.txt", np.outer(lobes, [200, 0, 0, 0, 60, 80]))
    options = {"walkers": 5000, "time_step": 0.05}
    waveform = {"waveform": tmp_path / "pulses.txt", "waveform_step": 0.1}
    sampled = simulate(configure(CYLINDER, waveform, **options))
    b = 1000 * (GAMMA * 5 * np.array([200, 100])) ** 2 * (20 - 5 / 3)
    table = Acquisition(b, [[1, 0, 0], [0, 0.6, 0.8]], small_delta=5, big_delta=20)
    np.testing.assert_allclose(sampled.acquisition.bvals, b)
    np.testing.assert_allclose(
        sampled.signal, simulate(configure(CYLINDER, table, **options)).signal
    )
