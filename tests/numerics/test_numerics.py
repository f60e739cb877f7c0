"""The small numerical parts against SciPy and NumPy."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import dwimaps
from dwimaps.estimators.nonlinear import losses
from dwimaps.numerics.eigen import compose, decompose
from dwimaps.numerics.monomials import as_matrices
from dwimaps.numerics.polynomials import PolynomialBasis
from dwimaps.numerics.products import aligned, row_products, weighted_rows
from dwimaps.numerics.quantiles import chi_square_median, row_medians, t_threshold
from dwimaps.numerics.rician import (
    as_rician,
    coils_for,
    floor_of_coils,
    variance_share,
    without_floor,
)
from tests import synthetic


def test_eigensystems_match_lapack_even_where_eigenvalues_meet():
    random = np.random.default_rng(0)
    special_cases = [
        [1, 1, 1],
        [2, 1, 1],
        [2, 2, 1],
        [1 + 1e-9, 1, 1 - 1e-9],
        [0, 0, 0],
        [1, 0, -1],
    ]
    values = np.vstack([random.normal(size=(300, 3)), np.repeat(special_cases, 20, axis=0)])
    tensors = compose(values, np.array([synthetic.rotation(k) for k in range(len(values))]))
    tensors = np.vstack([tensors, [[3, 2, 1, 0, 0, 0], [1, 1, 3, 0, 0, 0]]])
    found, frames = decompose(tensors)
    np.testing.assert_allclose(found, np.linalg.eigvalsh(as_matrices(tensors))[:, ::-1], atol=1e-12)
    np.testing.assert_allclose(compose(found, frames), tensors, atol=1e-12)
    np.testing.assert_allclose(frames @ frames.transpose(0, 2, 1) - np.eye(3), 0, atol=1e-12)


def test_the_rician_loss_is_its_log_likelihood():
    signal, measured, sigma = np.geomspace(1e-3, 30, 200), 1.7, 0.8
    cost = losses.rician(signal, measured, 1.0, sigma)[0] / (2 * sigma**2)
    exact = -stats.rice.logpdf(measured, signal / sigma, scale=sigma)
    np.testing.assert_allclose(cost - cost[0], exact - exact[0], atol=2e-6)


def test_no_floor_is_so_high_that_samples_are_lost():
    means = np.linspace(0, 100, 1000)
    for floor in np.geomspace(1, 1000, 40):
        assert np.isfinite(as_rician(means, np.ones(1), coils_for(floor))).all()


def test_the_mean_of_several_coils_becomes_that_of_one():
    from scipy.special import hyp1f1

    signal = np.linspace(0, 12, 25)
    one, eight = (hyp1f1(-0.5, n, -((signal * floor_of_coils(n)) ** 2) / 2) for n in (1, 8))
    np.testing.assert_allclose(as_rician(eight, np.ones(1), 8), one, rtol=1e-6)


def test_the_floor_is_taken_out_of_a_rician_mean():
    signal = np.array([0.3, 1, 3, 10, 30, 200]) * 2
    means = 2 * np.sqrt(np.pi / 2) * special.hyp1f1(-0.5, 1, -((signal / 2) ** 2) / 2)
    np.testing.assert_allclose(without_floor(means, 2.0), signal, rtol=1e-4)
    assert without_floor(np.array([2.0]), 2.0) == 0


@pytest.mark.parametrize("order", [1, 4, 10])
def test_nested_polynomials_match_separate_fits(order):
    random, x = np.random.default_rng(1), np.linspace(0, 10, 25)
    values, weights = random.normal(size=(4, 25)), random.integers(0, 5, (4, 25)).astype(float)
    found = PolynomialBasis(x, 10).fit(values, weights).coefficients(np.full(4, order))
    for row, y, w in zip(found, values, weights, strict=True):
        expected = np.polynomial.Polynomial.fit(x, y, order, w=np.sqrt(w)).convert().coef
        np.testing.assert_allclose(row[: order + 1], expected, rtol=1e-7, atol=1e-10)


def test_the_solver_ends_where_scipy_cannot_improve_within_bounds_and_shares():
    """The truth has no tissue, so noise presses the two shares against their sum of 1."""
    acquisition = synthetic.hcp()
    b, cos2 = acquisition.bvals / 1000, acquisition.bvecs[:, 2] ** 2
    signal = synthetic.gaussian(np.tile(0.7 * np.exp(-3 * b) + 0.3, (12, 1)), 30).astype(np.float32)
    limits = {"bounds": {"d_par": (1.0, 2.0), "f": (0.1, 0.9)}, "fix": {"direction": "z"}}
    result = dwimaps.fit(dwimaps.Scan(signal, acquisition), "ball-stick-csf-dot", **limits)
    total = result["f_csf"] + result["f_dot"]
    assert total.max() <= 1 + 1e-6
    assert (total > 1 - 1e-6).any()

    def cost(x, measured):
        s0, f, d, csf, dot = x
        tissue = f * np.exp(-b * d * cos2) + (1 - f) * np.exp(-b * d)
        return (
            np.mean((s0 * (csf * np.exp(-3 * b) + dot + (1 - csf - dot) * tissue) - measured) ** 2)
            * 900
        )

    for k, measured in enumerate(signal.astype(float)):
        start = [float(result[name][k]) for name in ("S0", "f", "d_par", "f_csf", "f_dot")]
        best = optimize.minimize(
            cost,
            start,
            args=(measured,),
            bounds=[(0, 2), (0.1, 0.9), (1, 2), (0, 1), (0, 1)],
            constraints={"type": "ineq", "fun": lambda x: 1 - x[3] - x[4]},
            options={"ftol": 1e-12},
        )
        assert cost(start, measured) <= best.fun * (1 + 1e-5)


@pytest.mark.parametrize("freedom", [1, 2, 3, 4, 7, 30, 287, 5000])
def test_quantiles_are_scipys(freedom):
    assert chi_square_median(freedom) == pytest.approx(stats.chi2.median(freedom), rel=1e-10)
    for chance in (0.3, 1e-3, 1e-6):
        assert t_threshold(freedom, chance) == pytest.approx(stats.t.isf(chance, freedom), rel=1e-7)


def test_the_variance_of_a_magnitude_is_scipys():
    magnitudes = stats.rice(np.array([0.0, 0.5, 2, 6, 20]))
    np.testing.assert_allclose(variance_share(magnitudes.mean(), 1), magnitudes.var(), rtol=1e-4)


@pytest.mark.parametrize("rows", [1, 3, 8, 13])
def test_small_products_are_numpys(rows):
    left, right = (np.random.default_rng(k).normal(size=(k, 19)) for k in (rows, 12))
    products, sums = np.empty((rows, 12)), np.empty((12, 19))
    row_products(left, right, products), weighted_rows(products, left, sums)
    np.testing.assert_allclose(products, left @ right.T, atol=1e-12)
    np.testing.assert_allclose(sums, products.T @ left, atol=1e-12)


def test_aligned_rows_start_on_cache_lines():
    matrix = np.arange(33.0).reshape(3, 11)
    for copy in [aligned(matrix) for _ in range(8)]:
        np.testing.assert_array_equal(copy, np.pad(matrix, ((0, 0), (0, 5))))
        assert copy.ctypes.data % 64 == 0


def test_row_medians_are_numpys_and_leave_out_what_is_missing():
    values = np.random.default_rng(0).normal(size=(5, 8))
    values[1, 2], values[2, :4], values[4] = np.nan, np.nan, np.nan
    np.testing.assert_array_equal(row_medians(values), [*np.nanmedian(values[:4], axis=1), np.nan])
