"""`--grad-dev` beyond the linear tensors, against fits with each voxel's own true table."""

import numpy as np
import pytest

import dwimaps
from dwimaps.models import registry
from tests import synthetic
from tests.calibration import setups
from tests.estimators.test_gradient_maps import felt

VOXELS = 3
TIMED = synthetic.joined(
    *(
        synthetic.shells({700: 12, 2000: 16, 5000: 20}, 2, small_delta=8, big_delta=t, echo_time=te)
        for t, te in ((18, 70), (50, 90))
    )
)
TWO_SHELLS = synthetic.shells({1000: 30, 2500: 45})
WHITE_MATTER = "zeppelin-stick-csf"


def deviations(count):
    """(count, 3, 3) L, of up to 8% on each axis and 4% between axes."""
    random = np.random.default_rng(0)
    return random.uniform(-0.04, 0.04, (count, 3, 3)) * (1 + np.eye(3))


def nine(matrices):
    return matrices.transpose(0, 2, 1).reshape(-1, 9)


def true_table(acquisition, deviation):
    table = felt(acquisition, np.eye(3) + deviation)
    table.big_delta, table.small_delta = acquisition.big_delta, acquisition.small_delta
    return table


def signals(model, tables, **ranges):
    truth = synthetic.tissue(model, len(tables), **ranges)
    return np.vstack(
        [
            dwimaps.predict(model, table, **{name: x[voxel] for name, x in truth.items()})
            for voxel, table in enumerate(tables)
        ]
    )


def deviating(model, acquisition, count=VOXELS):
    """Each voxel's true table, the signals, and the image for --grad-dev."""
    tables = [true_table(acquisition, matrix) for matrix in deviations(count)]
    return tables, signals(model, tables), nine(deviations(count))


@pytest.mark.parametrize(
    ("model", "acquisition", "options"),
    [
        ("tensor", TWO_SHELLS, {"noise": "rician"}),
        ("fwdti", TWO_SHELLS, {}),
        ("noddi", TWO_SHELLS, {}),
        ("smt", TWO_SHELLS, {"fibres": "one", "robust": True}),
        ("zeppelin-cylinder", TIMED, {}),
        ("karger", TIMED, {}),
    ],
)
def test_a_formula_gives_the_fit_of_the_voxels_own_table(model, acquisition, options):
    tables, signal, image = deviating(model, acquisition)
    if model == "smt":  # By default it predicts the spherical mean.
        signal = signals("zeppelin-stick", tables, d_perp=(0.7, 0.7), f=(0.6, 0.6))
        signal[:, 20] /= 3
    signal = synthetic.rician(signal, 100)
    options = options | {"uncertainty": True, "sigma": 0.01}
    found = synthetic.fit(model, acquisition, signal, grad_dev=image, **options)
    assert model != "smt" or found["outliers"].all()
    for voxel, table in enumerate(tables):
        own = synthetic.fit(model, table, signal[[voxel]], **options)
        for name in own:
            np.testing.assert_allclose(found[name][voxel], own[name][0], 2e-3, 2e-4, err_msg=name)
        np.testing.assert_allclose(found.predict()[voxel], own.predict()[0], atol=1e-4)


@pytest.mark.parametrize(
    ("model", "bvals"),
    [
        ("adc", (1000,)),
        ("cumulant", (500, 1000, 2000)),
        ("biexp", (300, 1000, 2000, 3500, 5000)),
        ("ivim", (20, 50, 100, 200, 400, 800)),
        ("mad", synthetic.MAD_B[1:]),
    ],
)
def test_a_decay_gives_its_true_parameters_and_signal(model, bvals):
    acquisition = synthetic.shells(dict.fromkeys(bvals, 12))
    _, signal, image = deviating(model, acquisition)
    found = synthetic.fit(model, acquisition, signal, grad_dev=image)
    for name, value in synthetic.tissue(model, VOXELS).items():
        if name in found:
            np.testing.assert_allclose(found[name], value, rtol=0.02, err_msg=name)
    np.testing.assert_allclose(found.predict(), signal, atol=1e-3)
    assert found["rmse"].max() < 2e-3 < synthetic.fit(model, acquisition, signal)["rmse"].min()


@pytest.mark.parametrize(
    ("model", "name", "options"),
    [
        ("smt", "f", {}),
        ("smt", "f", {"noise": "rician", "sigma": 0.005}),
        ("adc", "ADC", {"b_max": 1000}),
        ("cumulant", "K_app", {}),
    ],
)
def test_means_of_anisotropic_tissue_do_not_depend_on_how_the_fibres_lie(model, name, options):
    # These keep the mean of b, so that a scan with linear gradients is the reference.
    matrices = np.eye(3) + deviations(12)
    matrices /= np.sqrt(np.sum(matrices**2, axis=(1, 2), keepdims=True) / 3)
    signal = signals(WHITE_MATTER, [felt(TWO_SHELLS, matrix) for matrix in matrices])
    linear = signals(WHITE_MATTER, [TWO_SHELLS] * len(matrices))
    if "sigma" in options:
        signal, linear = (np.hypot(x, 1.253 * options["sigma"]) for x in (signal, linear))
    signal[0, 10] = linear[0, 10] = np.nan
    wanted, plain, corrected = (
        synthetic.fit(model, TWO_SHELLS, x, grad_dev=image, **options)[name]
        for x, image in ((linear, None), (signal, None), (signal, nine(matrices - np.eye(3))))
    )
    assert np.abs(corrected - wanted).max() < 0.15 * np.abs(plain - wanted).max()


def test_a_model_gives_the_same_maps_beside_one_that_evens_otherwise():
    signal = signals(WHITE_MATTER, [felt(TWO_SHELLS, np.eye(3) + x) for x in deviations(VOXELS)])
    options = {"grad_dev": nine(deviations(VOXELS)), "b_max": 2500}
    together = synthetic.fit("adc,cumulant", TWO_SHELLS, signal, **options)
    for model, name in (("adc", "ADC"), ("cumulant", "K_app")):
        alone = synthetic.fit(model, TWO_SHELLS, signal, **options)
        np.testing.assert_array_equal(together[model][name], alone[name])


def test_a_robust_fit_of_means_finds_the_dropped_sample_and_no_other():
    acquisition = synthetic.shells(dict.fromkeys((300, 1000, 2000, 3500), 12))
    _, signal, image = deviating("biexp", acquisition)
    signal[:, 20] /= 2
    found = synthetic.fit("biexp", acquisition, signal, grad_dev=image, robust=True, sigma=0.01)
    assert found["outliers"].tolist() == [1] * VOXELS
    np.testing.assert_allclose(found["f_slow"], synthetic.tissue("biexp", VOXELS)["f_slow"], 0.02)


@pytest.mark.parametrize("model", ["adc", "cumulant", "biexp", "smt", "noddi"])
def test_linear_gradients_change_nothing_even_in_hopeless_voxels(model):
    acquisition = synthetic.shells(dict.fromkeys((300, 1000, 2000, 3500), 12))
    signal = synthetic.rician(signals(WHITE_MATTER, [acquisition] * 5), 50)
    signal[0], signal[1], signal[2, 30], signal[3, 40] = 0, np.nan, np.nan, -0.01
    plain, found = (
        synthetic.fit(model, acquisition, signal, grad_dev=x) for x in (None, np.zeros((5, 9)))
    )
    for name in plain:
        np.testing.assert_allclose(found[name], plain[name], 2e-3, 2e-4, err_msg=name)


def test_three_directions_are_corrected_with_a_warning():
    acquisition = dwimaps.Acquisition([0, 1000, 1000, 1000], np.eye(4, 3, -1))
    _, signal, image = deviating("adc", acquisition)
    found = synthetic.fit("adc", acquisition, signal, grad_dev=image)
    np.testing.assert_allclose(found["ADC"], synthetic.tissue("adc", VOXELS)["ADC"], rtol=0.01)
    assert any("only partly corrected" in notice for notice in found.notices)


@pytest.mark.parametrize(
    ("model", "acquisition", "options", "message"),
    [
        ("adc", dwimaps.Acquisition([0, 1000]), {}, "the scan has none"),
        ("ivim", dwimaps.Acquisition(synthetic.IVIM_B), {}, "the scan has none"),
        (
            "mad",
            synthetic.shells(dict.fromkeys(synthetic.MAD_B[1:], 3)),
            {"method": "theil-sen"},
            "peels each mode.*--method joint",
        ),
    ],
)
def test_a_refusal_gives_its_reason(model, acquisition, options, message):
    signal, image = np.exp(-acquisition.bvals / 1000)[None], np.zeros((1, 9))
    with pytest.raises(dwimaps.InputError, match=message):
        synthetic.fit(model, acquisition, signal, grad_dev=image, **options)


def test_a_calibration_of_exchange_refuses_other_gradients():
    signal = setups.leaky_sticks(setups.protocol())
    with pytest.raises(dwimaps.InputError, match=r"--grad-dev cannot go with it.*-m axons"):
        setups.fit(signal, setups.protocol(), grad_dev=np.zeros((len(signal), 9)))


def test_a_formula_that_needs_b_as_an_array_is_left_to_the_posterior(monkeypatch, brief_training):
    def tabled(b):
        return np.interp(b, [0, 5], [1, 0.5])

    compartment = dwimaps.Compartment("tabled", tabled, role="extra")
    monkeypatch.setitem(registry._compartments, "tabled", compartment)
    tables, signal, image = deviating("tabled-stick", TWO_SHELLS)
    with pytest.raises(dwimaps.InputError, match=r"interp.*--method posterior"):
        synthetic.fit("tabled-stick", TWO_SHELLS, signal, grad_dev=image)
    options = {"grad_dev": image, "method": "posterior", "sigma": 0.02, "noise": "gaussian"}
    found = synthetic.fit("tabled-stick", TWO_SHELLS, signal, **options)
    for voxel, table in enumerate(tables):
        maps = {name: found[name][voxel] for name in ("S0", "f", "d_par", "direction")}
        own = dwimaps.predict("tabled-stick", table, **maps)
        np.testing.assert_allclose(found.predict()[voxel], own, atol=1e-5)
