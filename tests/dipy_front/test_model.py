import copy
import pickle

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.base import ReconstFit, ReconstModel
from dipy.reconst.cross_validation import kfold_xval

import dwimaps
from dwimaps import InputError
from dwimaps.dipy import Model
from dwimaps.models import registry
from tests import synthetic

LINEAR_MODELS = [name for name in dwimaps.list_models() if name != "qti"]
IN_DIPY = {"µm²/ms": ("mm²/s", 1e-3), "µm": ("mm", 1e-3), "ms": ("s", 1e-3)}


def own_scan(sample):
    gtab = sample.gtab
    acquisition = dwimaps.Acquisition(
        gtab.bvals, gtab.bvecs, small_delta=8, big_delta=np.round(1000 * gtab.big_delta)
    )
    return dwimaps.Scan(sample.data, acquisition)


def test_qti_takes_its_shapes_from_btens():
    table = synthetic.protocol_for("qti")
    exact = dwimaps.predict("zeppelin-stick", table, **synthetic.tissue("zeppelin-stick", 20))
    signal, gtab = synthetic.rician(exact, 40), synthetic.dipy_table(table)
    fit, expected = Model(gtab, "qti").fit(signal), synthetic.fit("qti", table, signal)
    np.testing.assert_allclose(fit.uFA, expected["uFA"], rtol=1e-4)
    np.testing.assert_allclose(fit.MD, expected["MD"] / 1000, rtol=1e-4)
    np.testing.assert_allclose(fit.predict(gtab, S0=fit.S0), expected.predict(), rtol=1e-4)


@pytest.mark.parametrize("name", [*LINEAR_MODELS, "zeppelin-stick-csf-dot"])
@pytest.mark.usefixtures("brief_training")
def test_every_model_gives_the_maps_of_fit_in_dipys_units(sample, name, tmp_path):
    options = {"uncertainty": True, "sigma": 5}
    if name == "axons":
        options["calibration"], small = tmp_path / "axons.json", {"substrates": 24, "walkers": 200}
        dwimaps.calibrate(
            own_scan(sample), options["calibration"], model=name, mask="none", sigma=5, **small
        )
    model, before = Model(sample.gtab, name, **options), sample.data.copy()
    fit = model.fit(sample.data)
    expected = dwimaps.fit(own_scan(sample), name, **options)
    assert isinstance(model, ReconstModel) and isinstance(fit, ReconstFit)
    assert {*fit.units, "mask"} == {key for key in expected if not key.startswith("arbitrary")}
    for key, unit in fit.units.items():
        own_unit = expected.metadata["maps"][key]["unit"]
        wanted_unit, factor = IN_DIPY.get(own_unit, (own_unit, 1))
        assert unit == wanted_unit
        np.testing.assert_allclose(getattr(fit, key), expected[key] * factor, 1e-6, err_msg=key)
    np.testing.assert_allclose(fit.predict(sample.gtab, S0=fit.S0), expected.predict(), 1e-5, 1e-5)
    assert fit.notices == expected.notices
    assert np.array_equal(sample.data, before)


def test_values_in_dipys_units_are_the_simulators(sample):
    fit = Model(sample.gtab, "zeppelin-cylinder").fit(sample.data.reshape(2, 3, -1))
    assert np.median(fit.R) == pytest.approx(0.005, rel=0.2)
    assert np.median(fit.d_par) == pytest.approx(0.0018, rel=0.1)


def test_higher_cumulants_go_with_the_tables_b(sample):
    fit = Model(sample.gtab, "cumulant", order=4).fit(sample.data[0])
    terms = [-fit.D_app, fit.K_app * fit.D_app**2 / 6, *fit.higher_cumulants]
    logs = sum(term * sample.gtab.bvals**n for n, term in enumerate(terms, 1))
    assert fit.higher_cumulants[1] != 0
    np.testing.assert_allclose(np.exp(logs), fit.predict(), 1e-9)


def test_options_are_in_dipys_units(sample):
    options = {"fix": {"d_par": 0.0017, "direction": "z"}, "bounds": ["R=0.001:0.002"]}
    fit = Model(sample.gtab, "zeppelin-cylinder", **options).fit(sample.data)
    np.testing.assert_allclose(fit.d_par, 0.0017, 1e-6)
    assert 0.000999 < fit.R.min() <= fit.R.max() < 0.002001
    assert fit.direction.tolist() == [[0, 0, 1]] * 6
    ours = Model(sample.gtab, "dti", diffusion_time=0.04).fit(sample.data).MD
    np.testing.assert_allclose(
        1000 * ours, dwimaps.fit(own_scan(sample), "dti", diffusion_time=40)["MD"], 1e-6
    )


def test_a_fixed_constant_serves_predict(sample):
    fit = Model(sample.gtab, "noddi", fix={"d_par": 0.0011}).fit(sample.data)
    expected = dwimaps.fit(own_scan(sample), "noddi", fix={"d_par": 1.1}).predict()
    np.testing.assert_allclose(fit.predict(S0=fit.S0), expected, 1e-5)


def test_a_users_compartment_is_converted_by_its_unit(sample, monkeypatch):
    monkeypatch.setattr(registry, "_compartments", dict(registry._compartments))
    area = dwimaps.Parameter("area", (0.0, 50.0), 5.0, "um^2")
    rate = dwimaps.Parameter("rate", (0.001, 1.0), 0.05, "1/ms")

    def signal(b, area, rate):
        return np.exp(-b * area * rate)

    dwimaps.register_compartment(dwimaps.Compartment("pool", signal, [area, rate], role="extra"))
    fit = Model(sample.gtab, "pool-stick", fix={"rate": 50}).fit(sample.data)
    expected = dwimaps.fit(own_scan(sample), "pool-stick", fix={"rate": 0.05})
    assert (fit.units["area"], fit.units["rate"]) == ("mm^2", "1/s")
    np.testing.assert_allclose(fit.area, 1e-6 * expected["area"], 1e-6)


@pytest.mark.parametrize("name", ["dki", "ball-stick"])
def test_shapes_masks_and_indices(sample, name):
    model = Model(sample.gtab, name)
    flat, mask = model.fit(sample.data), np.array([[1, 0, 1], [1, 1, 1]])
    fit = model.fit(sample.data.reshape(2, 3, -1), mask=mask)
    assert fit.shape == (2, 3) and fit[1].shape == (3,) and fit[1, 2].shape == ()
    np.testing.assert_allclose(fit.S0, flat.S0.reshape(2, 3) * mask, 1e-6)
    for index in (1, (0, 1), (1, 2), np.s_[:, ::-1], mask == 0, ([1, 0], [0, 2])):
        assert np.array_equal(fit[index].S0, fit["S0"][index])
        np.testing.assert_allclose(fit[index].predict(S0=2), fit.predict(S0=2)[index], 1e-6)
    single = model.fit(sample.data[4])
    assert isinstance(single.S0, float) and single.predict().shape == (208,)
    np.testing.assert_allclose(single.S0, flat.S0[4], 1e-6)
    with pytest.raises(IndexError):
        fit[0, 0, 0]
    with pytest.raises(AttributeError, match="Did you mean 'rmse'"):
        _ = fit.rms


def test_notices_include_what_the_maps_show(brain):
    scan = brain(6000)
    fit = Model(scan.gtab, "zeppelin-stick").fit(scan.data, mask=scan.mask)
    own = dwimaps.Scan(scan.data, dwimaps.Acquisition(scan.gtab.bvals, scan.gtab.bvecs))
    assert fit.notices == dwimaps.fit(own, "zeppelin-stick", mask=scan.mask).notices != ()


def test_a_voxel_that_was_not_fitted_is_nan(sample):
    fit = Model(sample.gtab, "dki").fit(np.stack([sample.data[0], np.zeros(208)]))
    for values in (fit.fa, fit.evals, fit.evecs, fit.kt, fit.kfa, fit.mk(), fit.predict()):
        assert np.isfinite(values[0]).all() and np.isnan(values[1]).all()


def test_models_and_fits_can_be_pickled_and_copied(sample):
    model = Model(sample.gtab, "ball-stick", fix={"d_par": 0.0017})
    fit = model.fit(sample.data)
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert np.array_equal(twin.fit(sample.data).f, fit.f)
        assert np.array_equal(twin.__class__(sample.gtab).fit(sample.data).f, fit.f)
    assert np.array_equal(pickle.loads(pickle.dumps(fit)).predict(), fit.predict())


def cylinders(sample, big_delta):
    """Exact signals, with a direction of its own for each volume."""
    bvecs = np.random.default_rng(0).normal(size=(208, 3))
    bvecs /= np.linalg.norm(bvecs, axis=1, keepdims=True)
    acquisition = dwimaps.Acquisition(
        sample.gtab.bvals, bvecs, small_delta=8, big_delta=1000 * big_delta
    )
    truth = {"f": 0.6, "d_par": 1.8, "R": [4, 6], "direction": "z"}
    # kfold_xval takes every b up to 50 for S0, and needs an even number of the others.
    keep = (sample.gtab.bvals == 0) | (sample.gtab.bvals > 80)
    keep[np.flatnonzero(keep & (sample.gtab.bvals > 0))[0]] = False
    big_delta = big_delta[keep] if np.ndim(big_delta) else big_delta
    times = {"small_delta": 0.008, "big_delta": big_delta}
    signal = dwimaps.predict("ball-cylinder", acquisition, S0=100, **truth)[:, keep]
    return sample.gtab.bvals[keep], bvecs[keep], times, signal


@pytest.mark.parametrize("per_volume", [False, True])
@pytest.mark.parametrize("given", ["in the table", "to the model", "to kfold_xval"])
def test_kfold_xval_keeps_the_timing(sample, given, per_volume):
    bvals, bvecs, times, signal = cylinders(sample, sample.gtab.big_delta if per_volume else 0.03)
    gtab = gradient_table(bvals, bvecs=bvecs, **(times if given == "in the table" else {}))
    model = Model(gtab, "ball-cylinder", **({} if given == "in the table" else times))
    arguments, options = (["ball-cylinder"], times) if given == "to kfold_xval" else ([], {})
    predicted = kfold_xval(model, signal, 2, *arguments, **options)
    np.testing.assert_allclose(predicted, signal, atol=0.02)


def test_predict_prefers_its_tables_timing_and_never_guesses(sample):
    bvals, bvecs, times, signal = cylinders(sample, sample.gtab.big_delta)
    fit = Model(gradient_table(bvals, bvecs=bvecs, **times), "ball-cylinder").fit(signal)
    *_, other_times, other = cylinders(sample, 0.015)
    other_table = gradient_table(bvals, bvecs=bvecs, **other_times)
    np.testing.assert_allclose(fit.predict(other_table, S0=100), other, atol=0.02)
    assert np.abs(other - signal).max() > 1
    with pytest.raises(InputError, match="which volume is which"):
        fit.predict(sample.bare)


def test_echo_times_are_fitted_and_predicted(sample):
    late = np.arange(208) % 2 == 1
    data = sample.data * np.where(late, 0.5, 1)
    fit = Model(sample.gtab, "ball-stick", echo_time=np.where(late, 0.12, 0.09)).fit(data)
    np.testing.assert_allclose(fit.echo_gain[:, 1], 0.5, atol=0.03)
    residuals = fit.predict(S0=fit.S0) - data
    np.testing.assert_allclose(np.sqrt((residuals**2).mean(axis=1)), fit.rmse, 1e-3)


def test_low_b_counts_whatever_the_threshold():
    bvals = np.array([0, 10, 20, 30, 40, 50, 100, 200, 400, 600, 800.0])
    gtab = gradient_table(bvals, bvecs=np.tile((1.0, 0, 0), (11, 1)))
    fit = Model(gtab, "ivim").fit(0.15 * np.exp(-bvals * 0.03) + 0.85 * np.exp(-bvals * 0.001))
    assert (fit.f, fit.D, fit.D_star) == pytest.approx((0.15, 0.001, 0.03), rel=0.01)


def test_smoothing_takes_its_voxel_size_from_the_affine(sample):
    data, affine = np.tile(sample.data.reshape(2, 3, 1, -1), (3, 2, 1, 1)), np.diag([3, 3, 3, 1])
    fit = Model(sample.gtab, "dti", smooth=5, affine=affine).fit(data)
    scan = dwimaps.Scan(data, own_scan(sample).acquisition, affine)
    np.testing.assert_allclose(fit.fa, dwimaps.fit(scan, "dti", smooth=5)["FA"], 1e-6)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (None, {}, "name of one model"),
        ("all", {}, "name of one model"),
        ("bal-stick", {}, "Did you mean 'ball-stick'"),
        ("dti", {"b_maks": 1}, "Did you mean 'b_max'"),
        ("dti", {"units": "um2/ms"}, "Unknown option"),
        ("dti", {"fit_method": "NLLS"}, '"tensor"'),
        ("ball-stick", {"fix": {"d_par": 1.7}}, "give 0.0017"),
        ("ball-stick", {"fix": {"d_par": 1.7e-9}}, "in mm²/s"),
        ("ball-stick", {"fix": {"d_pra": 0.001}}, "Did you mean 'd_par'"),
        ("ball-cylinder", {"bounds": {"R": (0, 10)}}, "give 0.01"),
        ("karger", {"fix": {"t_ex": 50}}, "give 0.05"),
        ("ball-cylinder", {"small_delta": 8, "big_delta": 20}, "0.008 where seconds"),
        ("ball-cylinder", {"big_delta": [0.02, 0.03]}, "2 values for 208"),
    ],
)
def test_bad_requests_are_refused_when_the_model_is_made(sample, name, options, message):
    with pytest.raises(InputError, match=message):
        Model(sample.gtab, name, **options)


def test_bad_tables_and_data_are_refused(sample):
    with pytest.raises(InputError, match="GradientTable"):
        Model(sample.gtab.bvals, "dti")
    with pytest.raises(InputError, match="timing"):
        Model(sample.bare, "ball-cylinder")
    with pytest.raises(InputError, match="direction"):
        Model(gradient_table(sample.bare.bvals, bvecs=sample.bare.bvecs, btens="STE"), "dti")
    model = Model(sample.bare, "dti")
    with pytest.raises(InputError, match="207 volumes"):
        model.fit(sample.data[:, 1:])
    with pytest.raises(InputError, match="mask has the shape"):
        model.fit(sample.data, mask=np.ones(5))
    with pytest.raises(InputError, match="S0 has the shape"):
        model.fit(sample.data).predict(S0=np.ones(5))
