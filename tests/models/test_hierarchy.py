"""The two-compartment models against outside values, and the quality of their optima."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy.special import jnp_zeros

import dwimaps
from dwimaps.core.maps import Status
from dwimaps.models.registry import HIERARCHY, find_model
from tests import synthetic


def across(radius, d_par, small_delta, big_delta):
    """D_cyl, as the public signal shows it."""
    acquisition = dwimaps.Acquisition(
        [1000], [[1, 0, 0]], small_delta=small_delta, big_delta=big_delta
    )
    signal = dwimaps.predict(
        "ball-cylinder", acquisition, f=1, d_par=d_par, R=radius, direction="z"
    )
    return -np.log(signal[..., 0])


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [((2, 0.34, 3, 20), 0.039708), ((5, 2, 30, 40), 0.044216), ((2.5, 2, 10, 18), 0.017632)],
)
def test_reference_values_of_the_diffusivity_across_a_cylinder(arguments, expected):
    assert across(*arguments) == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize(
    "arguments", [(20, 0.01, 1, 10), (20, 3, 0.7, 100), (0.3, 2, 30, 30), (8, 1, 10, 10.5)]
)
def test_the_sum_as_printed_in_fifty_digits(arguments):
    with localcontext(prec=50):
        radius, d, small, big = map(Decimal, arguments)
        total = 0
        for x in map(Decimal, jnp_zeros(1, 300)):
            e = d * (x / radius) ** 2
            decays = [(-e * t).exp() for t in (small, big, big - small, big + small)]
            term = 2 * e * small - 2 + 2 * decays[0] + 2 * decays[1] - decays[2] - decays[3]
            total += term / (e**3 * (x * x - 1))
        expected = float(2 * d * total / (small**2 * (big - small / 3)))
    assert across(*arguments) == pytest.approx(expected, rel=2e-4)


def test_a_cylinder_of_no_radius_is_a_stick():
    acquisition, truth = synthetic.strong(), synthetic.tissue("zeppelin-stick", 5)
    cylinder = dwimaps.predict("zeppelin-cylinder", acquisition, R=0, **truth)
    np.testing.assert_allclose(
        cylinder, dwimaps.predict("zeppelin-stick", acquisition, **truth), atol=1e-12
    )


def test_mixtures_against_tensors_written_out():
    acquisition, frame = synthetic.hcp(), synthetic.rotation(3)

    def gaussian(*eigenvalues):
        return np.exp(
            -acquisition.bvals / 1000 * ((acquisition.bvecs @ frame.T) ** 2 @ eigenvalues)
        )

    inside = across(4, 1.8, 10.6, 43.1)
    tissue = 0.6 * gaussian(1.8, inside, inside) + 0.4 * gaussian(1.8, 0.9, 0.4)
    found = dwimaps.predict(
        "boat-cylinder-csf-dot", acquisition, f=0.6, d_par=1.8, d_perp1=0.9, d_perp2=0.4, R=4,
        f_csf=0.2, f_dot=0.1, d_csf=2.0, direction=frame[0], direction_perp1=frame[1], S0=50,
    )  # fmt: skip
    np.testing.assert_allclose(
        found, 50 * (0.2 * gaussian(2, 2, 2) + 0.1 + 0.7 * tissue), rtol=1e-10
    )


@pytest.mark.parametrize(("column", "small_delta", "tolerance"), [(1, 1, 0.011), (2, 30, 0.0015)])
def test_cylinder_against_misst(real_data, column, small_delta, tolerance):
    table = np.loadtxt(real_data / "misst-cylinder" / "signal.tsv", skiprows=1)
    signal = np.exp(-table[:, 0] / 1000 * across(5, 2, small_delta, 40))
    assert np.abs(signal - table[:, column]).max() <= tolerance


def test_parameter_counts_and_bic_give_the_papers_table():
    paper = {  # MSE × 1e4 and BIC, for 354 measurements
        "tensor": (1025.4, -765.1),
        "ball-stick": (34.5, -1976.8),
        "ball-cylinder": (30.8, -2011.6),
        "zeppelin-stick": (33.3, -1983.2),
        "zeppelin-cylinder": (30.8, -2005.8),
        "boat-stick": (30.3, -2005.1),
        "boat-cylinder": (27.4, -2034.9),
    }
    acquisition = synthetic.shells({1000: 174, 3000: 174}, small_delta=3, big_delta=20)
    signal = dwimaps.predict("ball-stick", acquisition, f=0.4, d_par=0.3, direction="x")
    results = synthetic.fit("hierarchy", acquisition, synthetic.gaussian(signal, 20))
    for name, (mse, bic) in paper.items():
        at_papers_mse = results[name]["BIC"] + 354 * np.log(mse * 1e-4 / results[name]["rmse"] ** 2)
        assert at_papers_mse == pytest.approx(bic, abs=1.2), name


def test_the_genu_ranking(real_data):
    rows = {
        row["model"]: row
        for row in dwimaps.compare(real_data / "genu-36-shells" / "dwi.nii.gz", starts=10)
    }
    expected = {
        "zeppelin-cylinder": 15556,
        "ball-cylinder": 15664,
        "zeppelin-stick": 15961,
        "ball-stick": 17493,
    }
    assert [name for name in rows if name in expected] == list(expected)
    for name, bic in expected.items():
        assert rows[name]["BIC"] == pytest.approx(bic, abs=1)
    best = rows["zeppelin-cylinder"]
    assert [best[name] for name in ("f", "d_par", "d_perp")] == pytest.approx(
        [0.70, 1.70, 1.05], abs=0.006
    )
    assert best["R"] == pytest.approx(3.6, abs=0.06)


def test_caminos_fractions(real_data):
    folder = real_data / "camino-cylinders"
    f, d_par = np.loadtxt(folder / "truth.tsv", skiprows=1).T
    fitted = dwimaps.fit(folder / "dwi.nii.gz", "zeppelin-stick")["f"].ravel()
    assert np.abs(fitted - f)[d_par == 1.7].mean() <= 0.005


@pytest.mark.parametrize("model", [*HIERARCHY, "noddi", "exchange", "zeppelin-stick-csf"])
@pytest.mark.parametrize("protocol", [synthetic.hcp, synthetic.strong])
def test_under_one_percent_fit_worse_than_the_truth(model, protocol):
    acquisition = protocol()
    wide = {"f": (0.1, 0.9), "d_par": (0.8, 2.8), "d_perp": (0.2, 1.5), "R": (0.5, 6)}
    exact = dwimaps.predict(model, acquisition, **synthetic.tissue(model, 600, 5, **wide))
    measured = synthetic.rician(exact, 30)
    result = synthetic.fit(model, acquisition, measured, sigma=1 / 30)
    assert synthetic.share_worse_than_truth(result, measured, exact) < 0.01


@pytest.fixture(scope="module")
def brain_fits(brain):
    scan, mask = brain
    samples = dwimaps.Scan(scan.data[mask][::4], scan.acquisition)
    return samples, dwimaps.fit(
        samples, ["hierarchy", "zeppelin-cylinder-csf-dot", "zeppelin-cylinder-dot"]
    )


def test_no_model_fits_worse_than_one_nested_in_it(brain_fits):
    _, results = brain_fits
    pairs = [(name, simpler.name) for name in results for simpler in find_model(name).simpler]
    pairs = [(name, simpler) for name, simpler in pairs if simpler in results]
    assert len(pairs) == 10
    within_bounds = results["tensor"]["AD"] <= 3.5
    for name, simpler in pairs:
        worse = results[name]["rmse"] ** 2 > results[simpler]["rmse"] ** 2 * (1 + 1e-6)
        assert not worse[within_bounds if simpler == "tensor" else ...].any(), (name, simpler)


def test_a_model_alone_gives_the_same_bits_as_in_the_hierarchy(brain_fits):
    scan, results = brain_fits
    alone = dwimaps.fit(scan, "zeppelin-cylinder", jobs=1)
    for name in alone:
        np.testing.assert_array_equal(alone[name], results["zeppelin-cylinder"][name])


def test_compartments_never_come_back_swapped(brain_fits):
    _, results = brain_fits
    for name, result in results.items():
        assert not (result["status"] & Status.NOT_FITTED).any()
        assert np.mean(result["status"] & Status.NOT_CONVERGED) < 0.01
        if "d_perp1" in result:
            assert (result["d_perp1"] >= result["d_perp2"]).all()
        if "R" in result and name != "ball-cylinder":
            outside = result["d_perp" if "d_perp" in result else "d_perp1"]
            assert (across(result["R"], result["d_par"], 31.7, 42) <= outside + 1e-5).all()


def test_the_axis_of_a_clear_bundle_is_the_fibres(brain_fits):
    scan, results = brain_fits
    tensor = dwimaps.fit(scan, "dti")
    for name in HIERARCHY[1:]:
        off = synthetic.angles(results[name]["direction"], tensor["V1"])[tensor["FA"] > 0.5]
        assert np.percentile(off, 95) < 15, name


def test_the_users_bounds_can_ask_for_the_swapped_optimum():
    acquisition = synthetic.hcp()
    signal = dwimaps.predict(
        "zeppelin-cylinder", acquisition, f=0.3, d_par=1.7, d_perp=0.05, R=9, direction="x"
    )
    usual = synthetic.fit("zeppelin-cylinder", acquisition, signal)
    bounded = synthetic.fit("zeppelin-cylinder", acquisition, signal, bounds={"R": (7, 12)})
    assert (usual["f"], usual["d_perp"]) == pytest.approx(
        (0.7, across(9, 1.7, 10.6, 43.1)), rel=1e-4
    )
    assert (bounded["f"], bounded["R"]) == pytest.approx((0.3, 9), rel=1e-4)


def test_restarts_are_seeded_and_never_make_a_fit_worse(brain_fits):
    scan, results = brain_fits
    few = dwimaps.Scan(scan.data[:300], scan.acquisition)
    first, second = (dwimaps.fit(few, "ball-stick", starts=8, jobs=jobs) for jobs in (1, 2))
    np.testing.assert_array_equal(first["f"], second["f"])
    staged = results["ball-stick"]["rmse"][:300]
    assert (first["rmse"] <= staged).all()
    assert (first["rmse"] < staged * 0.999).any()


def test_fixed_values_and_bounds_hold():
    acquisition = synthetic.strong()
    signal = dwimaps.predict(
        "boat-cylinder", acquisition, **synthetic.tissue("boat-cylinder", 20, R=(3, 4))
    )
    limits = {
        "fix": {"d_perp1": 0.5, "S0": 200, "direction": (0, 3, 4)},
        "bounds": {"R": (0.5, 1.5)},
    }
    result = synthetic.fit("boat-cylinder", acquisition, 190 * signal, **limits)
    assert (result["d_perp1"] == 0.5).all()
    assert (result["d_perp2"] <= 0.5).all()
    assert (result["S0"] == 200).all()
    np.testing.assert_allclose(result["direction"], np.tile([0, 0.6, 0.8], (20, 1)), atol=1e-6)
    assert ((result["R"] >= 0.5) & (result["R"] <= 1.5)).all()
    assert (result["status"][np.isin(result["R"], [0.5, 1.5])] & Status.AT_BOUND).all()
    assert result.metadata["n_parameters"] == 5


@pytest.mark.parametrize("model", ["dti", "dki", "zeppelin-stick", "cumulant", "biexp"])
def test_each_echo_time_is_scaled_by_its_baselines(model):
    parts = [
        synthetic.shells({b: 20, b + 600: 20}, 2, echo_time=te) for b, te in ((500, 90), (1700, 60))
    ]
    acquisition = synthetic.joined(*parts)
    truth = synthetic.tissue(model, 4)
    t2 = np.array([[40], [60], [80], [200]])
    signal = (
        300
        * dwimaps.predict(model, acquisition, **truth)
        * np.exp(-(acquisition.echo_time - 60) / t2)
    )
    result = synthetic.fit(model, acquisition, signal)
    np.testing.assert_allclose(result["S0"], 300, rtol=1e-4)
    np.testing.assert_allclose(result.predict(), signal, rtol=1e-4)
    assert result["rmse"].max() < 1e-3


def test_five_directions_need_a_fixed_axis_and_leave_some_of_the_tensor_undetermined():
    directions = np.tile([[1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]], (4, 1))
    acquisition = dwimaps.Acquisition(np.repeat([0, 2000, 5000, 9000], 5), directions)
    signal = dwimaps.predict(
        "zeppelin-stick", acquisition, f=0.5, d_par=0.4, d_perp=0.2, direction="x"
    )
    with pytest.raises(dwimaps.InputError, match="6 gradient directions"):
        synthetic.fit("zeppelin-stick", acquisition, signal)
    results = synthetic.fit(
        ["zeppelin-stick", "boat-stick"], acquisition, signal, fix={"direction": "x"}
    )
    assert results["zeppelin-stick"]["d_perp"] == pytest.approx(0.2, rel=1e-4)
    boat = results["boat-stick"]
    assert np.isnan(boat["d_perp1"])
    assert boat["f"] == pytest.approx(0.5, rel=1e-3)
    assert any("does not determine" in notice and "d_perp1" in notice for notice in boat.notices)
    np.testing.assert_allclose(boat.predict(), signal, atol=1e-5)


def test_a_vast_upper_bound_on_s0_changes_nothing():
    acquisition = synthetic.hcp()
    signal = dwimaps.predict("ball-stick", acquisition, f=0.6, d_par=1.7, direction="x")
    result = synthetic.fit("ball-stick", acquisition, signal, bounds={"S0": (0.5, 1e15)})
    assert (result["S0"], result["f"]) == pytest.approx((1, 0.6), rel=1e-5)
