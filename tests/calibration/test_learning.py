"""Calibrations against simulations that they have not seen."""

import nibabel as nib
import numpy as np
import pytest

import dwimaps
from dwimaps.core.arrays import spiral_directions
from dwimaps.estimators.calibrated.examples import voxel_signals, weightings_of
from dwimaps.estimators.calibrated.tissue import draw_substrates, read_ranges
from dwimaps.estimators.calibrated.training import train
from dwimaps.estimators.posterior.packs import Pack, simulate_pack
from tests.calibration.setups import SAMPLE, changed, fit, pack, protocol

SMALL = {"substrates": 100, "walkers": 1500}


def simulated(substrate, acquisition, snr, seed=7):
    """Noisy voxels straight from the simulator, and their true WXR."""
    config = {"seed": seed, "walkers": 15_000, "snr": snr, "repeats": 30}
    result = dwimaps.simulate(config | {"substrate": substrate, "acquisition": acquisition})
    return result.scan.data.reshape(30, -1), result.truth["times"][-1]["WXR"]


def test_the_sample_phantoms_lesion_is_measured(tmp_path):
    file, scan = tmp_path / "wxr.json", SAMPLE / "dwi.nii.gz"
    summary = dwimaps.calibrate(scan, file, radius="2:6", **SMALL)
    assert summary["snr"] == pytest.approx(50, rel=0.15)
    assert summary["big_delta"] == 70
    assert summary["error"]["verdict"] == "informative"
    result = dwimaps.fit(scan, "exchange", mask=SAMPLE / "mask.nii.gz", calibration=file)
    truth, labels = (
        nib.load(SAMPLE / "truth" / f"{name}.nii.gz").get_fdata() for name in ("WXR", "labels")
    )
    # exchange's calibration is for single bundles, so not for label 10, where fibres cross.
    white, fluid_or_grey = (labels >= 3) & (labels != 10), np.isin(labels, (1, 2))
    error = np.sqrt(np.mean((result["WXR"] - truth)[white] ** 2))
    assert error < summary["error"]["rmse"] < 0.6 * summary["error"]["rmse_of_guessing"]
    assert result["WXR"][labels == 8].mean() == pytest.approx(truth[labels == 8].mean(), abs=0.08)
    assert result["WXR_outside"][white].mean() < 0.05
    assert result["WXR_outside"][fluid_or_grey].mean() > 0.95
    assert any("unlike the packs" in notice for notice in result.notices)


def test_fresh_simulations_are_within_the_stated_error():
    acquisition = protocol()
    packs = [
        pack(3, 0.6, 0),
        pack(4, 0.5, 0.01, 1.5, 2.5, axis="z"),
        pack(2.5, 0.7, 0.02, 2.2, 1.7, axis="x"),
        pack(3, 0.5, 0.04, axis=(1, -1, 0)),
    ]
    signals, truth = zip(*(simulated(x, acquisition, 50) for x in packs), strict=True)
    result = fit(np.array(signals), acquisition, uncertainty=True)
    scores = (result["WXR"] - np.array(truth)[:, None]) / result["WXR_sd"]
    assert np.ptp(truth) > 0.35
    assert 0.3 < np.sqrt(np.nanmean(scores**2)) < 1.5
    assert result["WXR_outside"].mean() < 0.1


def test_fixed_tissue_with_varying_echo_times_and_a_known_axis(tmp_path):
    azimuths = np.arange(4) * np.pi / 4
    vectors = [(0, 0, 0), (0, 0, 1), *((np.cos(a), np.sin(a), 0) for a in azimuths)]
    shells = [(b, time) for b in (4000, 12_000, 24_000) for time in (25, 80)]
    b, times = np.repeat(shells, len(vectors), axis=0).T
    vectors = np.tile(vectors, (len(shells), 1))
    timing = {"small_delta": 8, "big_delta": times, "echo_time": times + 15}
    acquisition = dwimaps.Acquisition(b * vectors.any(axis=1), vectors, **timing)
    file, along_z = tmp_path / "wxr.json", {"direction": "z"}
    with pytest.raises(dwimaps.InputError, match="--fix direction"):
        dwimaps.calibrate(acquisition, snr=100)
    tissue = {"diffusivity": (0.24, 0.6), "radius": (1, 3), "permeability": (0, 0.015)}
    dwimaps.calibrate(acquisition, file, snr=100, fix=along_z, dispersion=0, **tissue, **SMALL)
    for permeability in (0, 0.008):
        substrate = pack(2, 0.6, permeability, 0.4, 0.4, axis="z")
        for name in ("intra", "extra"):
            substrate[name]["t2"] = 60
        signal, truth = simulated(substrate, acquisition, 100)
        result = fit(signal, acquisition, file, fix=along_z)
        assert result["WXR"].mean() == pytest.approx(truth, abs=0.08)
    assert truth > 0.25
    with pytest.raises(dwimaps.InputError, match=r"another protocol.*spread differently"):
        fit(signal, acquisition, file, fix={"direction": "1,0,1"})
    with pytest.raises(dwimaps.InputError, match=r"another protocol.*TE = 95"):
        fit(signal, changed(acquisition, echo_time=2 * times), file, fix=along_z)


def test_a_protocol_without_information_says_so_in_both_steps(tmp_path):
    acquisition, file = protocol(((300, 20, 6), (600, 20, 6))), tmp_path / "wxr.json"
    summary = dwimaps.calibrate(acquisition, file, snr=15, substrates=60, walkers=500)
    assert summary["error"]["verdict"] == "none"
    assert summary["error"]["rmse"] > 0.9 * summary["error"]["rmse_of_guessing"]
    result = fit(np.exp(-acquisition.bvals / 1000), acquisition, file)
    for notices in (summary["notices"], result.notices):
        assert any("no usable information on exchange" in notice for notice in notices)


def test_whole_packs_are_held_out():
    # Each pack's voxels are alike and its WXR is arbitrary, so only a leak could beat guessing.
    random = np.random.default_rng(0)
    features = random.normal(size=(40, 1, 20)) + 0.01 * random.normal(size=(40, 24, 20))
    wxr = random.uniform(0, 0.5, 40)
    regressor, error = train(features, wxr, 0)
    assert error["rmse"] > error["rmse_of_guessing"] > wxr.std()
    assert np.std(regressor.wxr(features) - wxr[:, None]) < wxr.std() / 2


def test_a_packs_series_gives_the_simulators_signal_in_any_direction():
    acquisition, axis = protocol(), np.array([1, 2, 3]) / np.sqrt(14)
    series = simulate_pack(pack(4, 0.5, 0.02, axis="z"), weightings_of(acquisition), 30_000, 1)
    config = {"substrate": pack(4, 0.5, 0.02), "acquisition": acquisition, "walkers": 30_000}
    direct = dwimaps.simulate(config)
    turned = voxel_signals(series, acquisition, axis[None], np.zeros(1))[0]
    np.testing.assert_allclose(turned, direct.signal, atol=0.025)
    assert series.truth["times"][-1]["WXR"] == pytest.approx(
        direct.truth["times"][-1]["WXR"], abs=0.02
    )


def test_dispersion_is_a_mean_over_a_fan_of_that_angle():
    acquisition = protocol(((3000, 20, 24),))
    # cos²θ = P₀/3 + 2 P₂/3
    squared_cosine = Pack({"signal_fraction": {"intra": 1}}, {"intra": np.array([[1 / 3, 2 / 3]])})
    blurred = voxel_signals(squared_cosine, acquisition, np.eye(3)[2:], np.array([15.0]))[0]
    fan = spiral_directions(20_000)
    weights = np.exp(-((np.arccos(fan[:, 2]) / np.radians(15)) ** 2))
    expected = (acquisition.bvecs @ fan.T) ** 2 @ weights / weights.sum()
    weighted = ~acquisition.baselines
    np.testing.assert_allclose(blurred[weighted], expected[weighted], atol=0.003)


def test_packs_fill_the_ranges_and_stay_within_them():
    ranges = read_ranges({"radius": "2:3", "density": 0.6, "permeability": (0.01, 0.02)})
    packs = draw_substrates(ranges, 200, np.random.default_rng(0))
    for name in ("radius", "density", "permeability"):
        values = [substrate[name] for substrate in packs]
        assert (min(values), max(values)) == pytest.approx(ranges[name], rel=0.02)
