"""dti and dki against DIPY, against integration, and against a general optimiser."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from scipy import optimize

import dwimaps
from dwimaps.core.arrays import spiral_directions
from dwimaps.core.maps import Status
from dwimaps.estimators.linear.log_linear import LogLinear
from dwimaps.estimators.samples import Samples
from dwimaps.models.registry import find_model
from dwimaps.numerics.monomials import monomials
from tests import synthetic

SPHERE = spiral_directions(5000)


def table_of(acquisition):
    return gradient_table(acquisition.bvals, bvecs=acquisition.bvecs)


def apparent(result, directions):
    """(voxels, directions) D and K."""
    diffusivity = result["tensor"] @ monomials(directions, 2).T
    quartic = result["MD"][:, None] ** 2 * (result["kurtosis_tensor"] @ monomials(directions, 4).T)
    return diffusivity, quartic / diffusivity**2


@pytest.fixture(scope="module")
def low_b(brain):
    scan, mask = brain
    kept = scan.acquisition.bvals <= 3000
    return dwimaps.Scan(scan.data[mask][:, kept], scan.acquisition[kept])


def check_dti_against_dipy(scan):
    ours = dwimaps.fit(scan, "dti")
    theirs = TensorModel(table_of(scan.acquisition), fit_method="WLS").fit(scan.data.astype(float))
    positive, clipped = (scan.data > 0).all(axis=-1), theirs.evals[..., 2] < 1e-8
    np.testing.assert_array_equal(ours["status"] & Status.SAMPLES_LEFT_OUT == 0, positive)
    np.testing.assert_array_equal(
        (ours["status"] & Status.CONSTRAINED > 0)[positive], clipped[positive]
    )
    clean = ours["status"] == 0
    assert clean.mean() > 0.8
    np.testing.assert_allclose(ours["FA"][clean], theirs.fa[clean], atol=1e-5)
    for name in ("MD", "AD", "RD"):
        np.testing.assert_allclose(
            ours[name][clean], 1000 * getattr(theirs, name.lower())[clean], rtol=1e-5
        )
    assert synthetic.angles(ours["V1"], theirs.evecs[..., 0])[clean].max() < 0.05
    assert np.nanmax(ours["FA"]) <= 1


def test_dti_agrees_with_dipy_on_a_brain(brain):
    check_dti_against_dipy(dwimaps.Scan(brain[0].data[brain[1]], brain[0].acquisition))


def test_dti_agrees_with_dipy_on_its_bundled_scan():
    image, bval, bvec = get_fnames(name="small_64D")
    check_dti_against_dipy(dwimaps.load(image, bval=bval, bvec=bvec))


def test_dki_wls_agrees_with_dipy(low_b):
    ours = dwimaps.fit(low_b, "dki", method="wls")
    theirs = DiffusionKurtosisModel(table_of(low_b.acquisition), fit_method="WLS").fit(
        low_b.data.astype(float)
    )
    clean = (ours["status"] == 0) & (theirs.evals[:, 2] > 2e-5)
    assert clean.mean() > 0.85
    np.testing.assert_allclose(ours["FA"][clean], theirs.fa[clean], atol=1e-5)
    for name in ("AK", "MKT"):
        expected = getattr(theirs, name.lower())(min_kurtosis=-1e9, max_kurtosis=1e9)
        np.testing.assert_allclose(ours[name][clean], expected[clean], rtol=1e-4, atol=1e-5)
    # DIPY's closed forms take eigenvalues within 2.5% as equal, and its elliptic integrals are good
    # to about 2%. Its mean over directions is exact where the tensor is not very anisotropic.
    apart = clean & (np.diff(np.log(np.maximum(theirs.evals, 1e-12)), axis=1).max(axis=1) < -0.03)
    limits = {"min_kurtosis": -1e9, "max_kurtosis": 1e9}
    np.testing.assert_allclose(ours["RK"][apart], theirs.rk(**limits)[apart], rtol=1e-4, atol=1e-4)
    assert np.median(np.abs(ours["MK"] - theirs.mk(**limits))[apart]) < 1e-4
    rounded = clean & (ours["FA"] < 0.2)
    by_directions = theirs.mk(**limits, analytical=False)
    np.testing.assert_allclose(ours["MK"][rounded], by_directions[rounded], rtol=1e-3, atol=1e-3)
    positive = clean & (ours["MKT"] > 1e-6)
    np.testing.assert_allclose(ours["KFA"][positive], theirs.kfa[positive], atol=1e-4)


@pytest.mark.parametrize(
    "eigenvalues", [(1, 1, 1), (1.7, 0.3, 0.3), (1.2, 1.2, 0.2), (2, 0.5, 0.05)]
)
def test_mk_and_rk_are_means_of_the_apparent_kurtosis(eigenvalues):
    acquisition = synthetic.clinical()
    kurtosis = np.random.default_rng(0).normal(0, 0.2, (1, 15))
    signal = dwimaps.predict(
        "dki", acquisition, tensor=[*eigenvalues, 0, 0, 0], kurtosis_tensor=kurtosis
    )
    result = synthetic.fit("dki", acquisition, signal, method="wls")
    assert result["MK"] == pytest.approx(
        apparent(result, spiral_directions(200_000))[1].mean(), rel=1e-3
    )
    angles = np.linspace(0, np.pi, 500, endpoint=False)[:, None]
    first = np.cross(result["V1"][0], [0.3, 0.5, 0.8])
    first /= np.linalg.norm(first)
    ring = np.cos(angles) * first + np.sin(angles) * np.cross(result["V1"][0], first)
    assert result["RK"] == pytest.approx(apparent(result, ring)[1].mean(), rel=1e-3)


def test_kurtosis_of_two_gaussian_pools_at_low_b():
    acquisition = synthetic.shells({40: 30, 80: 30})
    signal = dwimaps.predict(
        "zeppelin-stick", acquisition, f=0.4, d_par=1.8, d_perp=0.7, direction="y"
    )
    across = synthetic.fit("dki", acquisition, signal, along=(1, 0, 1), method="wls")
    assert (across["D_app"], across["K_app"]) == pytest.approx((0.6 * 0.7, 3 * 0.4 / 0.6), rel=0.02)
    for along, names in {
        "parallel": ("AD", "AK"),
        "perpendicular": ("RD", "RK"),
        "mean": ("MD", "MK"),
    }.items():
        result = synthetic.fit("dki", acquisition, signal, along=along)
        assert (result["D_app"], result["K_app"]) == (result[names[0]], result[names[1]])


def test_the_constrained_fit_has_no_black_voxels_and_changes_only_those_it_flags(low_b):
    free, constrained = (
        dwimaps.fit(low_b, "dki", method=method) for method in ("wls", "constrained")
    )
    assert (free["MK"] < 0).sum() > 500
    for name in ("MK", "RK", "AK", "MKT"):
        assert (constrained[name] >= 0).all(), name
    diffusivity, kurtosis = apparent(constrained, SPHERE)
    assert diffusivity.min() > 0
    assert (kurtosis * diffusivity**2).min() > -2e-3
    flagged = constrained["status"] & Status.CONSTRAINED > 0
    np.testing.assert_array_equal(constrained["MK"][~flagged], free["MK"][~flagged])
    assert flagged[apparent(free, SPHERE[::20])[1].min(axis=1) < -1e-3].all()


def test_the_constrained_fit_is_the_optimum_that_a_general_solver_finds(low_b):
    ours, model = dwimaps.fit(low_b, "dki"), find_model("dki")
    design, grid = model.design(low_b.acquisition), spiral_directions(600)
    rows = np.zeros((2 * len(grid), 22))
    rows[: len(grid), 1:7], rows[len(grid) :, 7:] = monomials(grid, 2), monomials(grid, 4)
    chosen = np.flatnonzero((ours["status"] == Status.CONSTRAINED) & (ours["RD"] > 0.3))[::400]
    assert len(chosen) > 5
    for voxel in chosen:
        logs = np.log(low_b.data[voxel].astype(float))
        weights = np.exp(design @ np.linalg.lstsq(design, logs)[0] - logs.max())
        q, r = np.linalg.qr(weights[:, None] * design)
        free = np.linalg.solve(r, q.T @ (weights * logs))
        # The least distance to the constraints, through its dual non-negative least squares.
        dual = np.vstack([np.linalg.solve(r.T, rows.T), -rows @ free])
        residual = dual @ optimize.nnls(dual, np.eye(23)[22], maxiter=10_000)[0] - np.eye(23)[22]
        least = np.linalg.norm(residual[:22] / residual[22])
        maps = {name: ours[name][voxel : voxel + 1].astype(float) for name in model.predictors}
        found = np.append(np.log(ours["S0"][voxel]), model.coefficients(maps))
        assert least * 0.999 <= np.linalg.norm(r @ (found - free)) <= least * 1.05 + 1e-3


def test_the_constraint_lowers_the_error_of_kurtosis_in_white_matter():
    acquisition = synthetic.shells({1000: 30, 2000: 30})
    tissue = synthetic.tissue("noddi", 4000, NDI=(0.45, 0.75), ODI=(0.03, 0.2), FWF=(0, 0.05))
    exact = dwimaps.predict("noddi", acquisition, **tissue)
    truth, noisy = (
        synthetic.fit("dki", acquisition, exact, method="wls"),
        synthetic.rician(exact, 20),
    )
    free, constrained = (
        synthetic.fit("dki", acquisition, noisy, method=m) for m in ("wls", "constrained")
    )

    def error(result, name):
        return np.sqrt(np.mean((result[name] - truth[name])[np.isfinite(free["MK"])] ** 2))

    for name in ("MK", "RK"):
        assert error(constrained, name) < 0.9 * error(free, name)
    for name in ("FA", "MD"):
        assert error(constrained, name) <= error(free, name)


@pytest.mark.parametrize("volumes", [30, 32])
def test_a_gap_in_one_voxel_changes_no_bit_of_anothers_linear_fit(volumes):
    random, ones = np.random.default_rng(0), np.ones((1, volumes), np.float32)
    linear = LogLinear(np.c_[np.ones(volumes), -random.random((volumes, 6))])
    whole = random.uniform(0.5, 1.5, (20, volumes)).astype(np.float32)
    gapped = whole.copy()
    gapped[0, 3] = np.nan
    before, after = (linear.fit(Samples(x, ones, ones, None)) for x in (whole, gapped))
    np.testing.assert_array_equal(after.coefficients[1:], before.coefficients[1:])
