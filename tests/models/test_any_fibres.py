"""Spherical means, mixtures of bundles and spheres, against values from elsewhere."""

import numpy as np
import pytest
from scipy.special import erf

import dwimaps
from dwimaps import Acquisition
from dwimaps.core.arrays import spiral_directions
from dwimaps.models import registry
from dwimaps.models.arrangement import Arrangement, BValueNodes
from dwimaps.models.watson import moments_at
from dwimaps.numerics.legendre import even_legendre, harmonics, series_matrix, upper_nodes
from tests import synthetic, tissues


def test_a_sticks_spherical_mean_is_the_error_function():
    bvals = np.array([300, 1000, 3000, 10_000, 45_000])
    found = dwimaps.predict("smt", Acquisition(bvals), f=1.0, d_par=3.0)
    root = np.sqrt(3e-3 * bvals)
    np.testing.assert_allclose(found, np.sqrt(np.pi) * erf(root) / (2 * root), atol=1e-6)


@pytest.mark.parametrize(
    ("radius", "timing", "apparent"), [(8, (8, 20), 0.44014), (5, (5.5, 11), 0.25003)]
)
def test_the_spheres_diffusivity(radius, timing, apparent):
    acquisition = Acquisition([1000], [(1, 0, 0)], small_delta=timing[0], big_delta=timing[1])
    soma = dwimaps.predict(
        "sandi", acquisition, f_neurite=0, f_soma=1, R_soma=radius, D_in=2, D_ex=1
    )
    pool = {"f": 0.5, "d_par": 2, "direction": "z", "f_sphere": 1, "R_sphere": radius}
    assert -np.log(soma[0]) == pytest.approx(apparent, abs=1e-5)
    assert dwimaps.predict("ball-stick-sphere", acquisition, **pool) == pytest.approx(soma)


def test_nexis_spherical_mean():
    acquisition = Acquisition([5021], small_delta=5.5, big_delta=27)
    found = dwimaps.predict("nexi", acquisition, f=0.4, t_ex=20, D_in=2.5, D_ex=1)
    assert found[0] == pytest.approx(0.072412, abs=1e-6)


def test_the_series_equals_a_sum_of_turned_bundles():
    jitter = 1 + 0.02 * np.random.default_rng(0).random(len(plain := synthetic.clinical()))
    acquisition = Acquisition(plain.bvals * jitter, plain.bvecs)
    axes, shares, kappa, terms = np.array([[0.6, 0, 0.8], [0, 1, 0]]), np.array([0.7, 0.3]), 9, 12
    dense = spiral_directions(3000)
    weights = sum(
        w * tissues.watson(axis, kappa, dense) for w, axis in zip(shares, axes, strict=True)
    )
    expected = weights[None] @ np.exp(
        -2e-3 * acquisition.bvals * (dense @ acquisition.bvecs.T) ** 2
    )
    b_nodes = BValueNodes(acquisition)
    b = acquisition.bvals[b_nodes.volumes, None] / 1000
    series = np.exp(-2 * b * upper_nodes(terms)[0] ** 2) @ series_matrix(terms)
    moments = moments_at(np.array([2 / np.pi * np.arctan(1 / kappa)]), terms)
    fibres = Arrangement(shares[None], axes[None], moments)
    assert len(b_nodes.volumes) == 5
    np.testing.assert_allclose(b_nodes.signal(series[None], fibres), expected, atol=2e-3)
    pairs = weights @ even_legendre(dense @ dense.T, 2)[..., 1] @ weights
    assert fibres.coherence[0] == pytest.approx(np.sqrt(pairs), abs=2e-3)


@pytest.mark.parametrize("degree", [2, 4, 6])
def test_harmonics_obey_the_addition_theorem(degree):
    one, other = tissues.SPHERE[::37], tissues.SPHERE[5::41]
    expected = even_legendre(one @ other.T, 4)[..., degree // 2]
    found = harmonics(one, degree) @ harmonics(other, degree).T
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("noise", ["gaussian", "rician"])
def test_smt_reads_the_same_density_whatever_the_fibres(noise):
    acquisition, f = synthetic.hcp(), np.linspace(0.3, 0.8, 40)
    weights = tissues.fibre_weights(len(f), np.random.default_rng(0))
    signal = synthetic.rician(tissues.summed("smt", acquisition, weights, f=f, d_par=2.0), 100)
    result = synthetic.fit("smt", acquisition, signal, noise=noise, sigma=0.01, uncertainty=True)
    assert tissues.rmse(result["f"], f) < 0.015
    assert (result["rmse"] < 0.003).all()
    assert (result["f_sd"] < 0.02).all()


def test_least_squares_on_spherical_means_uses_every_timing():
    acquisition, truth = synthetic.strong(), {"f": 0.6, "R": 4.0, "d_par": 2.0, "d_perp": 0.7}
    signal = dwimaps.predict("zeppelin-cylinder", acquisition, fibres="any", **truth)
    options = {"fibres": "any", "method": "least-squares"}
    result = synthetic.fit("zeppelin-cylinder", acquisition, signal, **options)
    assert len(result.metadata["inputs"]["volumes_used"]) == len(acquisition)
    assert {name: float(result[name]) for name in truth} == pytest.approx(truth, rel=1e-3)


def test_a_users_own_sphere_wins(monkeypatch):
    monkeypatch.setattr(registry, "_compartments", dict(registry._compartments))
    for name in ("still", "sphere"):
        dwimaps.register_compartment(dwimaps.Compartment(name, lambda: 1.0, role="added"))
    described = dwimaps.list_models("ball-stick-still-sphere")["ball-stick-still-sphere"]
    assert "f_sphere" in described["maps"]
    assert "R_sphere" not in described["maps"]
