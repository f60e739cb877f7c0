"""The posterior, at full size, gives one tissue one f whatever the noise and the scanner do."""

from functools import cache

import nibabel as nib
import numpy as np
import pytest

import dwimaps
from dwimaps import Acquisition, InputError
from dwimaps.core.arrays import spiral_directions
from tests import noisy_scans, synthetic, tissues
from tests.noisy_scans import AFFINE, S0, magnitude, real_valued, shifted

TABLE = noisy_scans.protocol()
SIGMA = S0 / 22
FLOOR = 1.2533 * SIGMA


@cache
def brain(**options):
    return noisy_scans.brain(TABLE, **options)


def fit(samples, model="standard", table=TABLE, **options):
    return dwimaps.fit(dwimaps.Scan(samples, table, AFFINE), model, **options)


def mean_f(result, white=None):
    return result["f"][brain()[1] if white is None else white].mean()


@cache
def plain_f():
    return mean_f(fit(real_valued(brain()[0], SIGMA), sigma=SIGMA))


@pytest.fixture
def denoised(mrtrix, tmp_path):
    def run(samples):
        nib.save(nib.Nifti1Image(samples.astype("f4"), AFFINE), tmp_path / "raw.nii")
        names = [tmp_path / f"{name}.nii" for name in ("raw", "clean", "noise")]
        mrtrix("dwidenoise", *names[:2], "-noise", names[2], "-force")
        return [nib.load(name, mmap=False).get_fdata() for name in names[1:]]

    return run


def test_a_real_valued_scan_has_no_floor():
    result = fit(real_valued(brain()[0], SIGMA))
    assert result.metadata["inputs"]["floor"] == 0
    assert result.metadata["inputs"]["scatter"] == pytest.approx(SIGMA, rel=0.05)
    assert mean_f(result) == pytest.approx(0.36, abs=0.04)


@pytest.mark.parametrize("ventricles", [True, False])
@pytest.mark.parametrize(("coils", "floor"), [(1, 1.2533), (4, 2.7416)])
def test_magnitudes_show_their_floor(coils, floor, ventricles):
    result = fit(magnitude(brain(ventricles=ventricles)[0], SIGMA, coils))
    assert result.metadata["inputs"]["floor"] == pytest.approx(floor * SIGMA, rel=0.06)
    assert mean_f(result) == pytest.approx(plain_f(), abs=0.025)


def test_one_negative_sample_and_a_little_more_sigma_change_nothing():
    samples = magnitude(brain()[0], SIGMA)
    before = mean_f(fit(samples))
    samples[0, 0, 0, -1] = -1
    assert mean_f(fit(samples)) == pytest.approx(before, rel=0.001)
    means = [mean_f(fit(samples, sigma=SIGMA * x)) for x in np.arange(1.0, 1.5, 0.05)]
    assert np.abs(np.diff(means)).max() < 0.004


def test_a_denoised_and_shifted_scan_reads_as_its_real_valued_twin(denoised):
    (samples, noise), (twin, twins_noise) = (
        denoised(add(brain()[0], SIGMA)) for add in (magnitude, real_valued)
    )
    wanted = mean_f(fit(shifted(twin), sigma=twins_noise))
    for options, within in (({"sigma": noise}, 0.025), ({}, 0.04)):
        result = fit(shifted(samples), **options)
        assert mean_f(result) == pytest.approx(wanted, abs=within)
        assert result.metadata["inputs"]["floor"] == pytest.approx(FLOOR, rel=0.08)
        assert result.metadata["inputs"]["scatter"] < SIGMA / 2
        assert sum("noise floor is" in notice for notice in result.notices) == 1


@pytest.mark.parametrize("options", [{"smooth": 3}, {"denoise": True}])
def test_our_own_clean_up_leaves_one_floor(options):
    raw, twin = (add(brain()[0][4:18, 4:18], SIGMA) for add in (magnitude, real_valued))
    white = brain()[1][4:18, 4:18]
    found, wanted = (mean_f(fit(x, **options), white) for x in (raw, twin))
    assert found == pytest.approx(wanted, abs=0.025)


def test_zero_filling_changes_neither_the_noise_nor_f():
    result = fit(noisy_scans.zero_filled(brain(ventricles=False)[0], SIGMA))
    assert result.metadata["inputs"]["scatter"] == pytest.approx(SIGMA, rel=0.06)
    assert result["f"].mean() == pytest.approx(plain_f(), abs=0.025)


def test_a_floor_that_varies_over_the_image_follows_the_noise_map():
    sigma = SIGMA * np.linspace(0.5, 1.5, 22)[:, None, None] * np.ones((22, 22, 10))
    found, wanted = (
        fit(add(brain()[0], sigma[..., None]), sigma=sigma) for add in (magnitude, real_valued)
    )
    for side in (slice(None, 5), slice(-5, None)):
        assert found["f"][side].mean() == pytest.approx(wanted["f"][side].mean(), abs=0.025)


def test_a_hidden_floor_widens_the_sd_and_asks_for_the_noise_map(denoised):
    signal = brain(ventricles=False, fanning=1.0, f=0.5)[0]
    samples, noise = denoised(magnitude(signal, SIGMA))
    told, untold = (fit(shifted(samples), **options) for options in ({"sigma": noise}, {}))
    (place,) = [k for k, x in enumerate(untold.notices) if "noise map as --sigma" in x]
    assert untold.metadata["notice_levels"][place]["level"] == "warning"
    assert not any("noise map as --sigma" in notice for notice in told.notices)
    sure = fit(shifted(samples), noise_floor=untold.metadata["inputs"]["floor"])
    assert np.median(untold["f_sd"]) > 1.1 * np.median(sure["f_sd"])
    assert tissues.covered(untold, "f", 0.5) > 0.9


def test_the_floor_is_the_first_that_is_known():
    samples, twin = (add(brain()[0], SIGMA) for add in (magnitude, real_valued))

    def floor(scan, **options):
        return fit(scan, sigma=SIGMA, **options).metadata["inputs"]["floor"]

    assert floor(samples, noise_floor=20, noise="gaussian") == 20
    assert floor(samples, noise_floor=np.full(samples.shape[:3], 30.0)) == 30
    assert floor(samples, noise="gaussian") == floor(samples, noise_floor=0) == 0
    assert floor(twin, noise="rician") == pytest.approx(FLOOR, rel=1e-3)
    for options in ({"noise_floor": 0, "noise": "rician"}, {"noise_floor": -1}):
        with pytest.raises(InputError, match="--noise-floor"):
            floor(samples, **options)
    with pytest.raises(InputError, match="--noise rician"):
        fit(samples, "dti", noise_floor=20)


@pytest.mark.parametrize("choose", [np.argmin, np.argmax])
def test_a_volume_of_nan_hides_neither_floor_nor_scatter(choose):
    samples = shifted(magnitude(brain()[0], SIGMA))
    weighted = np.flatnonzero(~TABLE.baselines)
    samples[..., weighted[choose(TABLE.bvals[weighted])]] = np.nan
    found = dwimaps.check(dwimaps.Scan(samples, TABLE, AFFINE), "dti", mask="none")
    assert found["floor"] == pytest.approx(FLOOR, rel=0.05)
    assert found["scatter"] == pytest.approx(SIGMA / 8**0.5, rel=0.1)


def test_check_gives_the_floor_and_the_scatter():
    scan = dwimaps.Scan(shifted(magnitude(brain()[0], SIGMA)), TABLE, AFFINE)
    found = dwimaps.check(scan, "dti", mask="none")
    assert found["floor"] == pytest.approx(FLOOR, rel=0.05)
    # Linear interpolation halves the variance along each axis.
    assert found["scatter"] == pytest.approx(SIGMA / 8**0.5, rel=0.1)


@pytest.mark.parametrize(("model", "coils"), [("smt", 1), ("smt", 4), ("zeppelin-stick", 4)])
def test_least_squares_allows_for_the_floor(model, coils):
    tissue = {"f": 0.5, "d_par": 2.0, "d_perp": 1.0, "direction": [1, 2, 3]}
    signal = np.tile(S0 * dwimaps.predict("zeppelin-stick", TABLE, **tissue), (10, 10, 3, 1))
    samples = magnitude(signal, SIGMA, coils)
    given = {"noise_floor": 2.7416 * SIGMA} if coils > 1 else {}
    true, ignored = (np.median(fit(x, model)["f"]) for x in (signal, samples))
    allowed = np.median(fit(samples, model, noise="rician", sigma=SIGMA, **given)["f"])
    assert abs(allowed - true) < 0.25 * abs(ignored - true)


def test_robust_leaves_out_dropped_samples():
    signal = brain(ventricles=False, f=0.55)[0]
    dropped = np.random.default_rng(0).random(signal.shape) < 0.03
    clean, damaged = (magnitude(signal * x, S0 / 30) for x in (1, np.where(dropped, 0.5, 1)))
    wanted, result = fit(clean, sigma=S0 / 30), fit(damaged, sigma=S0 / 30, robust=True)
    assert result["f"].mean() == pytest.approx(wanted["f"].mean(), abs=0.01)
    plain = fit(damaged, sigma=S0 / 30)
    assert tissues.rmse(result["f"], wanted["f"]) < 0.7 * tissues.rmse(plain["f"], wanted["f"])
    assert fit(clean, sigma=S0 / 30, robust=True)["outliers"].mean() < 0.01 * len(TABLE)


def test_grad_dev_undoes_the_gradients_error():
    weights = tissues.fibre_weights(150, np.random.default_rng(0))
    tissue = {"f": 0.55, "d_par": 2.0, "d_perp": 0.6}
    deviations = [
        np.diag([0.08, 0.08, 0.05]),
        np.array([[-0.08, 0.03, 0], [0, 0.02, 0], [0.04, 0, -0.06]]),
    ]
    signals = []
    for deviation in (np.zeros((3, 3)), *deviations):
        felt = TABLE.bvecs @ (np.eye(3) + deviation).T
        table = Acquisition(TABLE.bvals, felt, bvec_length="scale-b")
        signals.append(
            synthetic.rician(tissues.summed("zeppelin-stick", table, weights, **tissue), 40)
        )
    wanted = synthetic.fit("standard", TABLE, signals[0], sigma=1 / 40)
    for deviation, signal in zip(deviations, signals[1:], strict=True):
        image = np.tile(deviation.ravel("F"), (150, 1))
        found, ignored = (
            synthetic.fit("standard", TABLE, signal, sigma=1 / 40, grad_dev=x)
            for x in (image, None)
        )
        assert found["f"].mean() == pytest.approx(wanted["f"].mean(), abs=0.01)
        errors = [tissues.rmse(x["d_par"], wanted["d_par"]) for x in (found, ignored)]
        assert errors[0] < errors[1] / 2


def test_the_features_take_up_the_difference_from_the_nominal_table():
    weights = tissues.fibre_weights(150, np.random.default_rng(0))
    other = Acquisition(
        np.where(TABLE.baselines, 15, TABLE.bvals * 1.04),
        spiral_directions(len(TABLE)) * TABLE.baselines[:, None]
        + TABLE.bvecs * ~TABLE.baselines[:, None],
    )
    one, two = (
        synthetic.fit(
            "standard",
            table,
            synthetic.rician(
                tissues.summed("zeppelin-stick", table, weights, f=0.55, d_par=2.0, d_perp=0.6), 50
            ),
            sigma=0.02,
        )
        for table in (TABLE, other)
    )
    assert one.metadata["training"]["id"] == two.metadata["training"]["id"]
    for name, within in (("f", 0.004), ("d_par", 0.015), ("S0", 0.004)):
        assert two[name].mean() == pytest.approx(one[name].mean(), abs=within)


def test_parts_of_one_real_scan_show_one_floor(real_data):
    folder = real_data / "brain-8-shells"
    scan = dwimaps.load(folder / "dwi.nii.gz")
    order = np.argsort(scan.acquisition.bvals, kind="stable")
    for part in (order, order[::2], order[1::2], order[::3], order[1::3]):
        own = dwimaps.Scan(scan.data[..., part], scan.acquisition[part], scan.affine)
        # The cores of its ventricles read 14.3 at b = 6000.
        floor = dwimaps.check(own, "dti", mask=folder / "mask.nii.gz")["floor"]
        assert floor == pytest.approx(14.3, rel=0.1)
