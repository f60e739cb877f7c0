"""axons at full size against other simulations, and its calibrations at a small size."""

import json

import nibabel as nib
import numpy as np
import pytest

import dwimaps
from dwimaps import Acquisition, InputError
from dwimaps.api.demo import sample_folder
from dwimaps.core.maps import Status
from dwimaps.core.parameter import fraction
from dwimaps.estimators.posterior.recipe import recipe_for
from dwimaps.estimators.posterior.voxels import VoxelSource
from dwimaps.models import registry
from dwimaps.models.axons import POOLS, Axons, Pool
from dwimaps.models.compiled import CompiledFormula
from dwimaps.models.settings import Settings
from dwimaps.numerics.frames import FRAME, frames_along
from tests import synthetic, tissues

SMALL = {"substrates": 48, "walkers": 400, "radius": "2:6", "density": "0.2:0.65"}


def test_density_of_caminos_fanning_packs(real_data):
    acquisition, signal, truth = tissues.other_simulators_packs(real_data, "camino-dispersed")
    result = synthetic.fit("axons", acquisition, synthetic.rician(signal, 30), sigma=1 / 30)
    errors = result["f"] - truth["f"]
    assert tissues.rmse(errors, 0) <= 0.04
    for kappa in np.unique(truth["kappa"]):
        assert abs(errors[truth["kappa"] == kappa].mean()) <= 0.035
    maps = result.metadata["maps"]
    assert maps["f"]["trust"] == "measured"
    assert maps["WXR"]["trust"] == maps["permeability"]["trust"] == "not measured"
    water = synthetic.rician(np.tile(np.exp(-3e-3 * acquisition.bvals), (50, 1)), 30)
    assert synthetic.fit("axons", acquisition, water, sigma=1 / 30)["f_total"].max() < 0.1


def test_density_and_exchange_of_another_simulators_leaky_packs(real_data):
    acquisition, signal, truth = tissues.other_simulators_packs(real_data, "leaky-packs")
    result = synthetic.fit("axons", acquisition, synthetic.rician(signal, 50), sigma=1 / 50)
    assert tissues.rmse(result["f"], truth["f"]) <= 0.05
    assert tissues.rmse(result["WXR"], truth["WXR"]) <= 0.075
    assert np.mean(result["status"] & Status.UNLIKE_PRIOR > 0) <= 0.05


def test_density_and_radius_of_another_simulators_lattices(real_data):
    acquisition, signal, truth = tissues.other_simulators_packs(real_data, "hexagonal-packs")
    result = synthetic.fit("axons", acquisition, synthetic.rician(signal, 50), sigma=1 / 50)
    assert tissues.rmse(result["f"], truth["f"]) <= 0.05
    assert tissues.rmse(result["R"], truth["R"]) <= 0.8
    assert tissues.covered(result, "R", truth["R"]) >= 0.88


@pytest.fixture
def strong(demo_folder):
    """Fits signals on the sample's protocol at SNR 50, with the training that the demo made."""
    acquisition = dwimaps.load(sample_folder() / "dwi.nii.gz").acquisition

    def fit(signal, **options):
        return synthetic.fit(
            "axons", acquisition, synthetic.rician(signal, 50), sigma=0.02, **options
        )

    fit.acquisition = acquisition
    return fit


def test_disease_is_read_as_what_it_is(strong):
    signals, *shares = zip(
        *(tissues.diseased(name, strong.acquisition) for name in tissues.DISEASES), strict=True
    )
    result, (f, f_cells) = strong(np.vstack(signals)), np.repeat(shares, len(signals[0]), axis=1)
    assert tissues.rmse(result["f"], f) < 0.07
    assert tissues.rmse(result["f_cells"], f_cells) < 0.04
    assert tissues.covered(result, "f", f) >= 0.85
    assert np.abs((result["f"] - f).reshape(len(signals), -1).mean(axis=1)).max() < 0.1
    assert np.mean(result["status"] & Status.UNLIKE_PRIOR > 0) <= 0.02
    assert all(np.isfinite(result[map]).all() for map in result)
    assert tissues.rmse(result["R_cells"][f_cells >= 0.25], 5.5) < 1


def test_thin_axons_read_thin_and_are_not_graded_measured(strong):
    result = strong(tissues.diseased("thin axons", strong.acquisition)[0])
    assert tissues.covered(result, "R", 0.6) >= 0.85
    assert result.metadata["maps"]["R"]["trust"] != "measured"
    assert result.metadata["maps"]["f"]["trust"] == "measured"


def test_maps_of_an_absent_pool_are_marked_and_not_graded(strong):
    tumour = strong(tissues.diseased("tumour", strong.acquisition)[0])
    assert (tumour["status"] & Status.FEW_AXONS).all()
    assert not (tumour["status"] & Status.FEW_CELLS).any()
    grades = {name: found.get("trust") for name, found in tumour.metadata["maps"].items()}
    assert {grades[name] for name in ("R", "D_in", "WXR", "permeability")} == {"not measured"}
    assert grades["f_cells"] == grades["R_cells"] == "measured"


def left_out_tissues(acquisition):
    """Signals that no kind of voxel in the prior gives."""
    b, cos2 = acquisition.bvals / 1000, acquisition.bvecs[:, 2] ** 2
    return {
        "sheets": 0.6 * np.exp(-2 * b * (1 - cos2)) + 0.4 * np.exp(-0.9 * b),
        "ribbons": np.exp(-b * (acquisition.bvecs**2 @ [2.2, 0.9, 0.05])),
        "flowing blood": 0.35 * np.exp(-40 * b) + 0.65 * np.exp(-b * (0.3 + 1.5 * cos2)),
    }


def test_tissue_outside_the_prior_is_flagged_and_graded_as_guessed(strong):
    for name, signal in left_out_tissues(strong.acquisition).items():
        result = strong(np.tile(signal, (40, 1)))
        assert np.mean(result["status"] & Status.UNLIKE_PRIOR > 0) >= 0.9, name
        assert np.median(result["f_sd"]) > 0.15, name
        assert result.metadata["maps"]["f"]["trust"] == "not measured", name


def test_the_demos_tracts_have_their_density_and_effective_radius(demo_folder):
    result = dwimaps.load_result(demo_folder / "axons")
    labels, f, radius = (
        nib.load(sample_folder() / "truth" / f"{name}.nii.gz").get_fdata()
        for name in ("labels", "f", "R_effective")
    )
    for tract in (labels == label for label in range(3, 13)):
        assert result["f"][tract].mean() == pytest.approx(f[tract].mean(), abs=0.07)
        assert result["R"][tract].mean() == pytest.approx(radius[tract].mean(), abs=1)


def test_a_pool_is_added_in_one_edit(brief_training, monkeypatch):
    blood = Pool(
        fraction("f_blood", 0.05, "Blood's share of the tissue", (0.0, 0.3)),
        lambda b, D_blood: np.exp(-b * D_blood),
        (dwimaps.Parameter("D_blood", (20.0, 80.0), 40.0, "µm²/ms", "Pseudo-diffusivity"),),
    )
    monkeypatch.setattr(registry, "_MODELS", (Axons((*POOLS, blood)), *registry._MODELS))

    acquisition = synthetic.shells(
        {30: 12, 100: 12, 250: 12, 1000: 24, 3000: 24}, 12, small_delta=10, big_delta=25
    )
    shares = np.repeat([0.0, 0.25], 40)
    tissue = np.tile(tissues.diseased("thin axons", acquisition)[0], (2, 1))
    signal = tissue + shares[:, None] * (np.exp(-0.04 * acquisition.bvals) - tissue)
    # Thin axons need no walks, which keeps this quick.
    options = {"sigma": 0.01, "bounds": {"R": (0.3, 1.2)}}
    result = synthetic.fit("axons", acquisition, synthetic.rician(signal, 100), **options)
    assert tissues.rmse(result["f_blood"], shares) < 0.05
    assert tissues.covered(result, "f_blood", shares) > 0.8
    assert result.metadata["maps"]["f_blood"]["trust"] == "measured"
    assert {"D_blood", "D_blood_sd"} <= set(result)


def test_fix_and_bounds_hold_for_every_kind_of_voxel():
    settings = Settings(
        tissue="fixed", fix={"f_cells": 0.0}, bounds={"R": (2.5, 12.0), "f": (0.5, 0.95)}
    )
    source = VoxelSource(recipe_for(Axons(), synthetic.strong(), settings)[0])
    truth = source.draw(3000, np.random.default_rng(0)).truth
    assert not truth["f_cells"].any()
    assert 2.5 <= truth["R"].min() < 11 < truth["R"].max() <= 12
    assert 0.5 <= truth["f"].min() < 0.9 < truth["f"].max() <= 0.95
    assert truth["D_in"].max() <= 1.2
    assert (truth["d_csf"] == 2).all()


def test_the_formula_of_thin_axons_agrees_with_a_walk():
    acquisition = synthetic.shells({1000: 12, 4000: 12}, 1, small_delta=10, big_delta=30)
    substrate = {
        "kind": "packed",
        "count": 200,
        "radius": 0.9,
        "density": 0.5,
        "permeability": 0.005,
    }
    substrate |= {"intra": {"diffusivity": 2}, "extra": {"diffusivity": 2}}
    walked = dwimaps.simulate({"substrate": substrate, "acquisition": acquisition, "walkers": 3000})
    tissue = Axons().tissue()
    values = {p.name: 0.0 for p in Axons().parameters} | {"f": 0.5, "R": 0.9, "permeability": 0.005}
    # Bruggeman's law among cylinders, by which D falls as the outer space's share.
    values |= {"D_in": 2.0, "D_ex": 2.0, "hindrance": 1.0, "tortuosity": 1.0, "R_cells": 5.0}
    truth = tissue.derived({name: np.array([x]) for name, x in values.items()}, 30.0)
    formula = CompiledFormula(tissue.formula, acquisition, {"d_csf": 3.0, "d_sphere": 3.0})
    signal = formula(truth | {FRAME: frames_along(np.array([[0.0, 0, 1]]))})[0]
    np.testing.assert_allclose(signal, walked.signal, atol=0.04)
    assert truth["WXR"][0] == pytest.approx(walked.truth["times"][-1]["WXR"], abs=0.03)


@pytest.fixture
def calibration(brief_training, tmp_path):
    """For two shells with no timing, and a pack of density 0.5 with fanning fibres to fit."""
    acquisition, path = synthetic.clinical(), tmp_path / "axons.json"
    summary = dwimaps.calibrate(acquisition, path, model="axons", snr=40, **SMALL)
    timed = Acquisition(acquisition.bvals, acquisition.bvecs, small_delta=20, big_delta=40)
    substrate = {"kind": "packed", "count": 100, "radius": 3, "density": 0.5, "dispersion": 20}
    substrate |= {"intra": {"diffusivity": 2}, "extra": {"diffusivity": 2}}
    config = {"substrate": substrate, "acquisition": timed, "walkers": 4000}
    signal = synthetic.rician(np.tile(dwimaps.simulate(config).signal, (40, 1)), 40)
    return acquisition, path, summary, signal


def test_a_calibration_stands_in_for_training_even_without_timing(calibration, trainings, tmp_path):
    acquisition, path, summary, signal = calibration
    assert summary["priors"]["R"] == [2, 6]
    assert summary["errors"]["f"]["rmse"] < summary["errors"]["f"]["rmse_of_guessing"]
    assert dwimaps.calibrate(acquisition, path, model="axons", snr=40, **SMALL) == summary
    options = {"calibration": path, "sigma": 1 / 40, "output": tmp_path / "maps"}
    result = synthetic.fit("axons", acquisition, signal, **options)
    assert not trainings
    assert result["f"].mean() == pytest.approx(0.5, abs=0.08)
    for name in ("R", "WXR", "permeability"):
        assert result.metadata["maps"][name]["trust"] == "not measured"
    loaded = dwimaps.load_result(tmp_path / "maps" / "axons")
    for shell in acquisition.shells:
        measured, predicted = (x[:, shell.volumes].mean() for x in (signal, loaded.predict()))
        assert predicted == pytest.approx(measured, abs=0.02)
    other = loaded.predict(Acquisition([0, 1000, 1700]))
    assert np.isfinite(other[:, :2]).all()
    assert np.isnan(other[:, 2]).all()


def test_the_remedy_for_unlike_voxels_suits_a_calibration(calibration):
    acquisition, path, _, signal = calibration
    rising = np.where(acquisition.bvals > 1500, 4 * signal, signal)
    result = synthetic.fit("axons", acquisition, rising, calibration=path, sigma=0.02)
    (notice,) = [text for text in result.metadata["notices"] if "unlike anything" in text]
    assert "dwimaps calibrate" in notice
    assert "--bounds" not in notice


def test_a_calibration_is_refused_where_it_does_not_serve(calibration):
    acquisition, path, _, signal = calibration

    def refusal(model="axons", scan=acquisition, **options):
        with pytest.raises(InputError) as error:
            samples = np.ones(len(scan)) if scan is not acquisition else signal
            synthetic.fit(model, scan, samples, calibration=path, sigma=0.02, **options)
        return str(error.value)

    assert "another protocol" in refusal(
        scan=Acquisition(1.2 * acquisition.bvals, acquisition.bvecs)
    )
    assert "its own priors" in refusal(bounds={"R": (1, 3)})
    assert "calibration for axons" in refusal("exchange", synthetic.strong())
    with pytest.raises(InputError, match="--force"):
        dwimaps.calibrate(acquisition, path, model="axons", snr=40, seed=1, **SMALL)
    stored = json.loads(path.read_text(encoding="utf-8"))
    stored["training"]["ranges"]["f"][1] = 0.9
    path.write_text(json.dumps(stored), encoding="utf-8")
    assert "damaged" in refusal()
    with pytest.raises(InputError, match="damaged"):
        dwimaps.calibrate(acquisition, path, model="axons", snr=40, **SMALL)


def test_predict_points_to_the_simulator():
    with pytest.raises(InputError, match=r"dwimaps\.simulate"):
        dwimaps.predict("axons", synthetic.hcp(), f=0.5)


def test_check_foresees_what_several_diffusion_times_add(trainings):
    several = dwimaps.load(sample_folder() / "dwi.nii.gz").acquisition
    rich, plain = (
        dwimaps.check(x, "axons", snr=50)["models"]["axons"] for x in (several, synthetic.hcp())
    )
    assert (rich["basis"], trainings) == ("estimate", [])
    assert [x["parameters"]["f"]["trust"] for x in (rich, plain)] == ["measured"] * 2
    assert rich["parameters"]["WXR"]["trust"] != "not measured"
    assert plain["parameters"]["WXR"]["trust"] == "not measured"
