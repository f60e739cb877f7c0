"""The posterior at full size, on tissue and noise that its training never saw."""

import nibabel as nib
import numpy as np
import pytest

import dwimaps
from dwimaps.models.priors import draw_parameters, priors_for
from dwimaps.models.registry import find_model
from dwimaps.models.settings import Settings
from tests import synthetic, tissues


def test_standard_finds_the_density_of_caminos_fanning_packs(real_data):
    acquisition, signal, truth = tissues.other_simulators_packs(real_data, "camino-dispersed")
    result = synthetic.fit("standard", acquisition, synthetic.rician(signal, 30), sigma=1 / 30)
    assert tissues.rmse(result["f"], truth["f"]) <= 0.055


def test_density_and_radius_hold_where_fibres_cross():
    acquisition, truth, fibres = tissues.crossing_cylinders()

    def fitted(weights, **values):
        signal = tissues.summed("zeppelin-cylinder", acquisition, weights, **values)
        noisy = synthetic.rician(signal, 50)
        return synthetic.fit("zeppelin-cylinder", acquisition, noisy, fibres="any", sigma=0.02)

    result = fitted(fibres, **truth)
    assert tissues.rmse(result["f"], truth["f"]) <= 0.05
    assert tissues.rmse(result["R"], truth["R"]) <= 0.55
    one, other = (tissues.watson(axis, 40) for axis in np.eye(3)[:2])
    alone, crossed = (
        fitted(np.tile(weights, (50, 1)), f=0.6, R=2.5, d_par=1.9, d_perp=0.7)
        for weights in (one, (one + other) / 2)
    )
    assert abs(alone["f"].mean() - crossed["f"].mean()) <= 0.03
    # Two bundles at a right angle have half the p₂ of one.
    miss = crossed["coherence"].mean() - alone["coherence"].mean() / 2
    assert abs(miss) <= 1.96 * crossed["coherence_sd"].mean()


def decay(model, bvals, snr, truth):
    acquisition = dwimaps.Acquisition(bvals)
    signal = synthetic.rician(dwimaps.predict(model, acquisition, **truth), snr)
    return synthetic.fit(model, acquisition, signal, method="posterior", sigma=1 / snr)


def assert_intervals_cover(model, bvals, snr):
    declared = find_model(model)
    priors = priors_for(declared, Settings())
    truth = draw_parameters(declared, priors, 4000, np.random.default_rng(11))
    result = decay(model, bvals, snr, truth)
    for name in (name for name, prior in priors.items() if prior.low < prior.high):
        assert 0.9 <= tissues.covered(result, name, truth[name]) <= 0.98, name


def test_ivim_beats_guessing_from_brain_to_kidney():
    bvals, _, truth = tissues.perfused()
    assert tissues.rmse(decay("ivim", bvals, 30, truth)["f"], truth["f"]) <= 0.07
    for f, slow, fast in ((0.07, 0.8, 15), (0.25, 1.1, 70), (0.2, 2.0, 25)):
        organ = decay("ivim", bvals, 30, {"f": np.full(300, f), "D": slow, "D_star": fast})
        assert organ["f"].mean() == pytest.approx(f, abs=0.06)
    assert_intervals_cover("ivim", bvals, 30)


def test_mad_beats_guessing_and_finds_csf():
    truth = tissues.four_modes()[2]
    hindered = truth.pop("fH")
    assert tissues.rmse(decay("mad", synthetic.MAD_B, 50, truth)["fH"], hindered) <= 0.09
    water = truth | {"fUI": 1.0, "fR": 0.0, "fF": 0.0}
    assert decay("mad", synthetic.MAD_B, 50, water)["fUI"].mean() > 0.9
    assert_intervals_cover("mad", synthetic.MAD_B, 50)


def test_the_brain_measures_density_but_neither_radius_nor_exchange(brain):
    scan, mask = brain
    models = ["standard", "zeppelin-cylinder", "exchange"]
    results = dwimaps.fit(scan, models, mask=mask, fibres="any")
    grades = [
        results[model].metadata["maps"][name]["trust"]
        for model, name in zip(models, ("f", "R", "k"), strict=True)
    ]
    assert grades == ["measured", "not measured", "not measured"]
    for result in results.values():
        errors = result.metadata["training"]["errors"]
        assert all(0.9 <= found["coverage"] <= 0.98 for found in errors.values())


def test_standards_density_repeats_between_halves_of_the_brain(brain):
    assert tissues.split_half_correlation(*brain, "standard") >= 0.7


def test_nexi_sees_fast_exchange_in_grey_matter(real_data):
    folder = real_data / "grey-matter-exchange"
    scan = dwimaps.load(folder / "dwi.nii.gz")
    mask = nib.load(folder / "mask.nii.gz").get_fdata() > 0
    result = dwimaps.fit(scan, "nexi", mask=mask)
    assert 2 <= np.median(result["t_ex"][mask]) <= 15
    assert any("during a pulse" in notice for notice in result.notices)
    f, both = result["f"], mask[1:] & mask[:-1]
    assert np.corrcoef(f[1:][both], f[:-1][both])[0, 1] > 0.7
    samples = scan.data[mask]
    median = np.median(
        samples / samples[:, scan.acquisition.baselines].mean(axis=1)[:, None], axis=0
    )
    fitted = synthetic.fit("nexi", scan.acquisition, median, method="least-squares", fix={"S0": 1})
    found = [float(fitted[name]) for name in ("f", "t_ex", "D_ex", "D_in")]
    np.testing.assert_allclose(found, [0.456, 5.05, 0.861, 3.5], rtol=0.01)
