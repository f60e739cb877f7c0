"""Models under planar and spherical encoding, against sums of exp(−B:D), DIPY and the simulator."""

import numpy as np
import pytest
from dipy.reconst.qti import QtiModel

import dwimaps
from dwimaps import Acquisition, InputError
from dwimaps.core.arrays import spiral_directions
from dwimaps.core.maps import Status
from dwimaps.core.notice import Level
from dwimaps.estimators.registry import prepare
from dwimaps.models import registry
from dwimaps.models.settings import Settings
from tests import synthetic, tissues

SHELLS = {200: 6, 1000: 20, 2000: 30}
MIXED = synthetic.of_shapes(dict.fromkeys((1, 0, -0.5, 0.5), SHELLS), small_delta=12, big_delta=30)
AXIS = np.array([1, 2, 3]) / np.sqrt(14)


def zeppelins(acquisition, axes, along, across, gradient_map=None):
    """(axes, N) exp(−B:D)."""
    tensors, axes = synthetic.b_tensors(acquisition), np.atleast_2d(axes)
    if gradient_map is not None:
        tensors = gradient_map @ tensors @ gradient_map.T
    trace, axial = (
        np.trace(tensors, axis1=1, axis2=2),
        np.einsum("ai,nij,aj->an", axes, tensors, axes),
    )
    return np.exp(-across * trace - (along - across) * axial)


def bundles(acquisition, axes, f=0.6, **more):
    return f * zeppelins(acquisition, axes, 2, 0, **more) + (1 - f) * zeppelins(
        acquisition, axes, 2, 0.8, **more
    )


def test_a_gaussian_compartment_gives_its_tensors_product_with_the_b_tensor():
    tissue = {"f": 0.6, "d_par": 2, "d_perp": 0.8}
    found = dwimaps.predict("zeppelin-stick", MIXED, direction=AXIS, **tissue)
    np.testing.assert_allclose(found, bundles(MIXED, AXIS)[0], atol=1e-9)
    powder = bundles(MIXED, spiral_directions(4000)).mean(axis=0)
    for found in (
        dwimaps.predict("standard", MIXED, D_in=2, f_csf=0, **tissue),
        dwimaps.predict("smt", MIXED, f=0.6, d_par=2),
    ):
        np.testing.assert_allclose(found, powder, atol=2e-4)


def test_noddi_is_the_sum_of_its_sticks():
    axes = spiral_directions(6000)
    weights = tissues.watson(AXIS, 1 / np.tan(np.pi / 2 * 0.15), axes)
    outside = np.exp(weights @ np.log(zeppelins(MIXED, axes, 1.7, 1.7 * 0.4)))
    exact = 0.6 * weights @ zeppelins(MIXED, axes, 1.7, 0) + 0.4 * outside
    found = dwimaps.predict("noddi", MIXED, NDI=0.6, ODI=0.15, FWF=0, direction=AXIS)
    np.testing.assert_allclose(found, exact, atol=3e-4)


@pytest.mark.parametrize("model", ["dti", "tensor", "fwdti", "adc"])
def test_a_tensor_is_found_from_any_shapes(model):
    result = synthetic.fit(model, MIXED, zeppelins(MIXED, AXIS, 1.7, 0.4))
    assert len(result.metadata["inputs"]["volumes_used"]) == len(MIXED)
    assert result["ADC" if model == "adc" else "MD"] == pytest.approx(
        2.5 / 3, rel=0.05 if model == "adc" else 1e-3
    )
    if model != "adc":
        assert synthetic.angles(result["V1"], AXIS) < 0.1


@pytest.mark.parametrize("model", ["zeppelin-stick", "smt"])
def test_least_squares_finds_the_density(model):
    assert synthetic.fit(model, MIXED, bundles(MIXED, AXIS))["f"] == pytest.approx(0.6, abs=0.02)


def test_grad_dev_is_exact_for_one_bundle_and_refused_for_a_mean():
    deviation = np.array([[0.08, 0.03, 0], [0, -0.05, 0.02], [0.04, 0, 0.03]])
    signal, image = (
        bundles(MIXED, AXIS, gradient_map=np.eye(3) + deviation),
        deviation.ravel("F")[None],
    )
    assert synthetic.fit("zeppelin-stick", MIXED, signal, grad_dev=image)["rmse"] < 1e-5
    for model in ("smt", "noddi", "qti"):
        with pytest.raises(InputError, match="cannot take --grad-dev with planar"):
            synthetic.fit(model, MIXED, signal, grad_dev=image)


@pytest.mark.parametrize("b", [0, 5])
def test_grad_dev_takes_the_baselines_of_a_spherical_series(b):
    linear = synthetic.shells(SHELLS)
    table = Acquisition(
        np.where(linear.baselines, b, linear.bvals),
        linear.bvecs * ~linear.baselines[:, None],
        b_delta=1.0 * ~linear.baselines,
    )
    deviation = np.diag([0.08, -0.05, 0.03])
    signal = bundles(table, AXIS, gradient_map=np.eye(3) + deviation)
    result = synthetic.fit("zeppelin-stick", table, signal, grad_dev=deviation.ravel("F")[None])
    assert result["f"] == pytest.approx(0.6, abs=1e-3)


def test_spherical_volumes_sharpen_the_posterior():
    common, further = {100: 15, 300: 24, 1000: 30, 2000: 40}, {100: 6, 300: 10, 1000: 12, 2000: 20}
    tables = (
        synthetic.shells({b: count + further[b] for b, count in common.items()}, 6),
        synthetic.of_shapes({1: common, 0: further}, 6),
    )
    random, errors = np.random.default_rng(0), []
    ranges = {"f": (0.05, 0.95), "D_in": (1, 3), "d_par": (1, 3), "d_perp": (0.1, 1.2)}
    truth = {name: random.uniform(*ends, 500) for name, ends in ranges.items()}
    weights, free = tissues.fibre_weights(500, random), 0.1 * random.random(500)
    for table in tables:
        signal = synthetic.rician(
            tissues.summed("standard", table, weights, f_csf=free, **truth), 50
        )
        result = synthetic.fit("standard", table, signal, sigma=0.02)
        errors.append(np.array([tissues.rmse(result[x], truth[x]) for x in ("f", "D_in")]))
        assert tissues.covered(result, "D_in", truth["D_in"]) > 0.9
    assert (errors[1] <= errors[0] * [0.92, 0.8]).all()


@pytest.mark.parametrize("model", ["zeppelin-cylinder", "dki", "cumulant"])
def test_other_models_keep_to_the_linear_volumes(model):
    linear, signal = MIXED.b_delta == 1, synthetic.rician(np.tile(bundles(MIXED, AXIS), (3, 1)), 50)
    result, alone = (
        synthetic.fit(model, MIXED, signal),
        synthetic.fit(model, MIXED[linear], signal[:, linear]),
    )
    np.testing.assert_array_equal(result["rmse"], alone["rmse"])
    assert any("Left out the 168 shape 0.5 and spherical and planar" in x for x in result.notices)
    assert (np.isfinite(result.predict()) == linear).all()
    with pytest.raises(InputError, match="needs linear b-tensors"):
        synthetic.fit(model, MIXED[~linear | MIXED.baselines], signal[:, ~linear | MIXED.baselines])
    with pytest.raises(InputError, match="Keep the linear"):
        dwimaps.predict(model, MIXED)


@pytest.mark.parametrize("method", ["wls", "constrained"])
@pytest.mark.parametrize("shape", [-0.5, 0.5])
def test_the_kurtosis_of_one_shape_is_that_of_its_own_decay(shape, method):
    table = synthetic.of_shapes({shape: {50: 30, 100: 30}})
    result = synthetic.fit("dki", table, bundles(table, AXIS), method=method)

    def kurtosis(cos2):
        cos2 = shape * cos2 + (1 - shape) / 3
        inside, outside = 2 * cos2, 0.8 + 1.2 * cos2
        return 3 * 0.6 * 0.4 * (inside - outside) ** 2 / (0.6 * inside + 0.4 * outside) ** 2

    mean = kurtosis(np.linspace(0, 1, 1001) ** 2).mean()
    for name, true in {"AK": kurtosis(1), "RK": kurtosis(0), "MK": mean, "AD": 2}.items():
        assert result[name] == pytest.approx(true, rel=0.03)
    with pytest.raises(InputError, match="needs linear b-tensors for --along"):
        synthetic.fit("dki", table, bundles(table, AXIS), along="parallel")


def test_a_decay_of_one_shape_is_fitted_and_named():
    table = Acquisition([0, 500, 1000, 1500, 2000], b_delta=0)
    result = synthetic.fit("cumulant", table, np.exp(-0.0009 * table.bvals))
    assert result["D_app"] == pytest.approx(0.9, rel=1e-4)
    assert result.metadata["maps"]["K_app"]["meaning"].endswith("under spherical encoding")


@pytest.mark.parametrize(
    ("signal", "takes_all"),
    [
        (lambda b, sin2, d: np.exp(-b * d * sin2), True),
        (lambda b, cos2, d: np.exp(-((b * d * cos2) ** 0.8)), False),
        (lambda b, cos2, d: np.exp(-b * d * cos2**2), False),
        (lambda b, cos2, d: np.exp(-((b * cos2) ** d)), False),  # Gaussian at its start alone
    ],
)
def test_a_users_compartment_takes_any_shape_if_it_is_gaussian(signal, takes_all, monkeypatch):
    monkeypatch.setattr(registry, "_compartments", dict(registry._compartments))
    own = dwimaps.Compartment("own", signal, [dwimaps.Parameter("d", (0.1, 3), 1.0)], role="intra")
    dwimaps.register_compartment(own)
    assert registry.find_model("ball-own").own_volumes(MIXED).all() == takes_all


def test_a_users_compartment_may_hold_a_value_for_each_volume(monkeypatch):
    monkeypatch.setattr(registry, "_compartments", dict(registry._compartments))
    table = synthetic.shells(SHELLS)
    factors = np.linspace(0.8, 1.2, len(table))

    def own(b, d):
        return np.exp(-b * factors * d)

    parameters = [dwimaps.Parameter("d", (0.1, 3), 1.0)]
    dwimaps.register_compartment(dwimaps.Compartment("own", own, parameters, role="extra"))
    signal = 0.6 * zeppelins(table, AXIS, 2, 0) + 0.4 * own(table.bvals / 1000, 0.7)
    assert synthetic.fit("own-stick", table, signal)["d"] == pytest.approx(0.7, abs=1e-3)


@pytest.mark.parametrize("method", ["wls", "constrained"])
@pytest.mark.parametrize(("other", "directions"), [(0, 30), (-0.5, 30), (0, 6)])
def test_a_powder_has_the_microscopic_anisotropy_of_one_zeppelin(other, directions, method):
    table = synthetic.of_shapes(
        {shape: dict.fromkeys((100, 250, 400), directions) for shape in (1, other)}
    )
    signal = zeppelins(table, spiral_directions(2000), 1.7, 0.4).mean(axis=0)
    result = synthetic.fit("qti", table, signal[None], method=method)
    assert result["uFA"] == pytest.approx(1.3 / np.sqrt(1.7**2 + 2 * 0.4**2), abs=0.03)
    assert result["MK_iso"] == pytest.approx(0, abs=0.03)
    assert result["MD"] == pytest.approx(2.5 / 3, rel=0.01)
    is_powder = any("fitted to the shells' means" in notice for notice in result.notices)
    assert is_powder == (directions == 6)
    assert np.isnan(result["FA"]) if is_powder else result["FA"] < 0.03
    np.testing.assert_allclose(result.predict()[0], signal, atol=1e-3)


def test_qti_warns_where_a_shells_mean_is_not_that_over_the_sphere():
    table = synthetic.of_shapes({shape: dict.fromkeys((500, 1000, 2000), 3) for shape in (1, 0)})
    (notice,) = prepare(registry.find_model("qti"), table, Settings()).notices
    assert notice.level == Level.WARNING
    assert "depend on how the fibres lie" in notice


def test_the_shells_means_are_freed_of_the_floor_sample_by_sample():
    few = synthetic.of_shapes({shape: dict.fromkeys((500, 1200, 2000), 6) for shape in (1, 0)})
    table = few[np.tile(np.arange(len(few)), 10)]
    exact = zeppelins(table, AXIS, 2.2, 0.3)
    true = synthetic.fit("qti", table, exact, method="wls")
    noisy = synthetic.rician(np.tile(exact, (1000, 1)), 12)
    found = synthetic.fit("qti", table, noisy, method="wls", noise="rician", sigma=1 / 12)
    assert np.isnan(found["FA"]).all()
    for name in ("MK_iso", "MK_aniso"):
        assert np.median(found[name]) == pytest.approx(true[name][0], abs=0.03)


def test_balls_of_two_sizes_have_only_isotropic_kurtosis():
    table = synthetic.of_shapes({shape: {100: 20, 250: 20, 400: 20} for shape in (1, 0)})
    signal = (zeppelins(table, AXIS, 0.5, 0.5) + zeppelins(table, AXIS, 1.5, 1.5)) / 2
    result = synthetic.fit("qti", table, signal)
    assert result["MK_iso"] == pytest.approx(3 * 0.25, rel=0.03)
    assert result["uFA"] < 0.05


@pytest.mark.parametrize(
    "table", [MIXED, synthetic.of_shapes({shape: {500: 3, 2000: 6} for shape in (1, 0)})]
)
def test_the_constrained_fit_stays_in_range_in_noise(table):
    exact = np.vstack([zeppelins(table, AXIS, *d) for d in ((2, 0), (0.8, 0.8), (3, 3), (0.05, 0))])
    signal = synthetic.rician(np.tile(exact, (300, 1)), 12)
    plain, result = (synthetic.fit("qti", table, signal, method=x) for x in ("wls", None))
    assert np.mean(plain["uFA"] > 1) > 0.05 < np.mean(plain["MK_iso"] < 0)
    assert not (result["status"] & Status.NOT_FITTED).any()
    assert 0 <= result["uFA"].min() < result["uFA"].max() <= 1
    assert min(result["MK_iso"].min(), result["MK_aniso"].min()) >= 0
    untouched = result["status"] == 0
    np.testing.assert_array_equal(result["uFA"][untouched], plain["uFA"][untouched])


def test_each_map_is_dipys_where_the_weights_cannot_matter():
    random = np.random.default_rng(0)
    roots = random.normal(0, 0.5, (5, 4, 3, 3))
    tensors = roots @ roots.swapaxes(2, 3)
    exponents = np.einsum("vtij,nij->vtn", tensors, synthetic.b_tensors(MIXED))
    signal = np.exp(exponents.var(axis=1) / 2 - exponents.mean(axis=1))
    gtab = synthetic.dipy_table(MIXED)
    ours, theirs = synthetic.fit("qti", MIXED, signal, method="wls"), QtiModel(gtab).fit(signal)
    for name, twin in {"uFA": "ufa", "FA": "fa", "MK_iso": "k_bulk", "MK_aniso": "k_mu"}.items():
        np.testing.assert_allclose(ours[name], getattr(theirs, twin), rtol=1e-3, err_msg=name)


def test_the_liquid_crystal_agrees_with_dipy(real_data, tmp_path):
    folder = real_data / "liquid-crystal"
    scan = dwimaps.load([folder / "linear.nii.gz", folder / "planar.nii.gz"])
    options = {"mask": folder / "mask.nii.gz", "gain": "keep"}
    plain = dwimaps.fit(scan, "qti", method="wls", **options)
    table, inside = scan.acquisition, plain["mask"] > 0
    gtab = synthetic.dipy_table(table)
    theirs = QtiModel(gtab).fit(scan.data[inside])
    for name, values in {"uFA": theirs.ufa, "FA": theirs.fa, "MD": 1000 * theirs.md}.items():
        assert np.median(plain[name][inside]) == pytest.approx(np.nanmedian(values), abs=0.02), name
    results = dwimaps.fit(scan, mask=options["mask"], output=tmp_path, orientation="fsl")
    assert {"dti", "qti"} <= results.keys()
    uFA, iso = (results["qti"][name][inside] for name in ("uFA", "MK_iso"))
    assert 0.9 < np.median(uFA) <= uFA.max() <= 1
    assert iso.min() >= 0
    assert "planar volumes" in (tmp_path / "report.html").read_text("utf-8")
    residuals = (dwimaps.load_result(tmp_path / "qti").predict() - scan.data)[inside]
    assert np.std(residuals) < 0.05 * scan.data[inside].max()


def waveforms():
    """(M, samples, 3) in mT/m: pairs of pulses along one, two or three axes in turn."""
    pair = np.repeat([1.0, 0, -1], [10, 40, 10])
    found = [np.zeros((180, 3))]
    for axis in spiral_directions(18):
        frame = np.linalg.qr(np.column_stack([axis, [1, 0.3, 0.1], [0.2, 1, 0.4]]))[0].T
        for used in ([1, 0, 0], [0, 1, 1], [1, 1, 1]):
            lobes = np.vstack([np.outer(pair, x * own) for x, own in zip(used, frame, strict=True)])
            found += [strength * lobes / np.sqrt(sum(used)) for strength in (170, 260)]
    return np.array(found)


@pytest.mark.parametrize(
    ("substrate", "least", "most"),
    [
        ({"kind": "cylinder", "radius": 1, "dispersion": 55}, 0.95, 1.0),
        ({"kind": "sphere", "radius": 60}, 0.0, 0.25),
    ],
)
def test_the_simulators_scan_carries_its_shapes(substrate, least, most, tmp_path):
    config = {"substrate": substrate | {"intra": {"diffusivity": 1.0}}, "walkers": 60_000}
    config |= {"acquisition": {"waveform": waveforms(), "waveform_step": 0.4}, "time_step": 0.04}
    dwimaps.simulate(config, tmp_path)
    scan = dwimaps.load(tmp_path / "dwi.nii.gz")
    np.testing.assert_array_equal(scan.acquisition.b_delta[1:7], np.repeat([1, -0.5, 0], 2))
    assert synthetic.angles(*scan.acquisition.bvecs[[1, 3]]) < 0.01
    result = dwimaps.fit(scan, "qti")
    assert least <= result["uFA"] <= most
    assert result["FA"] < 0.65


def test_a_waveform_without_an_axis_runs_without_shapes(tmp_path):
    uneven = waveforms()[[0, 6]] * np.repeat([1, 0.7, 0.3], 60)[:, None]
    config = {"substrate": {"kind": "free", "extra": {"diffusivity": 2}}, "walkers": 100}
    result = dwimaps.simulate(
        config | {"acquisition": {"waveform": uneven, "waveform_step": 0.4}}, tmp_path
    )
    assert "no axis of symmetry" in result.notices[0]
    assert not (tmp_path / "dwi.bshape").exists()
    with pytest.raises(InputError, match="no pair of pulses"):
        dwimaps.simulate(config | {"acquisition": MIXED})
