"""cumulant, biexp, ivim and mad."""

import numpy as np
import pytest
from dipy.data import get_fnames

import dwimaps
from dwimaps import InputError
from dwimaps.estimators.modes import peeling
from dwimaps.estimators.nonlinear.decay import DecayLeastSquares
from dwimaps.estimators.samples import Chunk
from dwimaps.models.registry import find_model
from dwimaps.models.settings import Settings
from tests import synthetic

EVEN_B = dwimaps.Acquisition(np.linspace(0, 5000, 41))
MAD = synthetic.protocol_for("mad")


def gamma_decay(acquisition, diffusivity=0.7, kurtosis=1.0):
    """Gamma-distributed diffusivities: known cumulants, and no model of ours."""
    return (1 + acquisition.bvals / 1000 * diffusivity * kurtosis / 3) ** (-3 / kurtosis)


def test_cumulants_converge_with_the_order():
    fits = [synthetic.fit("cumulant", EVEN_B, gamma_decay(EVEN_B), order=n) for n in range(1, 9)]
    assert "K_app" not in fits[0]
    errors = [abs(fit["K_app"] - 1) for fit in fits[1:]]
    assert errors == sorted(errors, reverse=True)
    assert (fits[-1]["D_app"], fits[-1]["K_app"]) == pytest.approx((0.7, 1.0), rel=2e-3)
    highest = synthetic.fit("cumulant", EVEN_B, gamma_decay(EVEN_B), order=10)
    np.testing.assert_allclose(highest.predict(), gamma_decay(EVEN_B), rtol=1e-4)


@pytest.mark.parametrize("fix", [None, {"S0": 1.0}])
def test_cumulants_fit_the_shells_means_weighted_by_their_counts(fix):
    counts = {500: 3, 1000: 12, 1800: 20, 2500: 40}
    acquisition = synthetic.shells(counts, 2)
    signal = dwimaps.predict("dti", acquisition, tensor=[1.7, 0.3, 0.3, 0, 0, 0])
    b, weights = np.array([0, *counts]) / 1000, np.sqrt([2, *counts.values()])
    logs = np.log([signal[acquisition.bvals == 1000 * x].mean() for x in b])
    _, c1, c2 = np.polynomial.polynomial.polyfit(b, logs, [1, 2] if fix else 2, w=weights)
    result = synthetic.fit("cumulant", acquisition, signal, fix=fix)
    assert (result["D_app"], result["K_app"]) == pytest.approx((-c1, 6 * c2 / c1**2), rel=1e-4)
    assert result["K_app"] > 0.3, "even one Gaussian tensor has kurtosis in its mean signal"
    assert "not the mean kurtosis" in result.metadata["maps"]["K_app"]["meaning"]


def test_the_automatic_order_comes_near_the_best_fixed_one():
    """The ratio of its median error in K_app to that of the best order, which needs the truth."""
    shares, rates = np.array([0.45, 0.35, 0.2]), np.array([0.04, 0.17, 0.5])
    pools = shares @ np.exp(-np.outer(rates, EVEN_B.bvals / 1000))
    curves = [
        (gamma_decay(EVEN_B), 1.0),
        (pools, 3 * (shares @ rates**2 / (shares @ rates) ** 2 - 1)),
    ]
    ratios = []
    for curve, kurtosis in curves:
        orders = []
        for snr in (20, 100, 1000, 10_000):
            signal = synthetic.gaussian(np.tile(curve, (400, 1)), snr)
            fits = {
                n: synthetic.fit("cumulant", EVEN_B, signal, order=n)
                for n in ("auto", *range(2, 11))
            }
            errors = {n: np.median(np.abs(fit["K_app"] - kurtosis)) for n, fit in fits.items()}
            ratios.append(errors.pop("auto") / min(errors.values()))
            orders.append(np.median(fits["auto"]["order"]))
        assert orders == sorted(orders)
        assert orders[0] == 2 < orders[-1]
    assert np.median(ratios) < 1.3
    assert max(ratios) < 5


def test_along_a_direction():
    acquisition = synthetic.shells({300: 200, 600: 200, 900: 200})
    tissue = {"f": 0.4, "d_par": 1.8, "d_perp": 0.7, "direction": (1, 2, 2)}
    signal = dwimaps.predict("zeppelin-stick", acquisition, **tissue)
    expected = {"parallel": (1.8, 0.0), (1, 2, 2): (1.8, 0.0), "perpendicular": (0.42, 2.0)}
    for along, (diffusivity, kurtosis) in expected.items():
        result = synthetic.fit("cumulant", acquisition, signal, along=along)
        assert result["D_app"] == pytest.approx(diffusivity, rel=0.06)
        assert result["K_app"] == pytest.approx(kurtosis, abs=0.15)
        assert result["status"] == 0


@pytest.mark.parametrize("along", ["parallel", (1, 1, 1)])
def test_too_few_measurements_near_the_direction_are_refused(along):
    directions = np.vstack([np.eye(3), np.sqrt(0.5) * (1 - np.eye(3))])
    acquisition = dwimaps.Acquisition(np.repeat([0, 1000, 2000], 6), np.tile(directions, (3, 1)))
    signal = dwimaps.predict("ball-stick", acquisition, f=0.5, d_par=1.7, direction=(1, 1, 1))
    with pytest.raises(InputError, match="20°"):
        synthetic.fit("cumulant", acquisition, signal, along=along)


def test_diffusion_times_are_never_pooled():
    counts = {500: 6, 1000: 6, 2000: 6}
    short = synthetic.shells({250: 6} | counts, small_delta=5, big_delta=20)
    long = synthetic.shells(counts, small_delta=5, big_delta=80)
    signal = np.concatenate([gamma_decay(short, 1.0, 0.01), gamma_decay(long, 0.5, 0.01)])
    result = synthetic.fit("cumulant", synthetic.joined(short, long), signal)
    assert result["D_app"] == pytest.approx(1.0, rel=1e-3)
    assert any("Δ = 20 ms" in notice for notice in result.notices)
    chosen = synthetic.fit("cumulant", synthetic.joined(short, long), signal, diffusion_time=80)
    assert chosen["D_app"] == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("model", ["cumulant", "biexp", "dki"])
def test_a_scan_without_shells(model):
    image, bval, bvec = get_fnames(name="small_101D")
    result = dwimaps.fit(dwimaps.load(image, bval=bval, bvec=bvec), model)
    if model == "biexp":
        result = {
            "D_app": result["f_slow"] * result["D_slow"] + (1 - result["f_slow"]) * result["D_fast"]
        }
    assert 0.6 < np.median(result["D_app"]) < 1.2


@pytest.mark.parametrize("model", ["biexp", "ivim"])
def test_two_exponentials_reach_their_global_optimum_in_order(model):
    acquisition = synthetic.protocol_for(model)
    exact = dwimaps.predict(model, acquisition, **synthetic.tissue(model, 3000))
    measured = synthetic.rician(exact, 30)
    result, restarted = (synthetic.fit(model, acquisition, measured, starts=n) for n in (0, 20))
    assert synthetic.share_worse_than_truth(result, measured, exact) < 0.01
    assert np.mean(result["rmse"] > restarted["rmse"] * 1.001) < 0.01
    share, slow, fast = (result[p.name] for p in find_model(model).parameters[1:])
    assert ((share >= 0) & (share <= 1) & (slow <= fast)).all()
    inside = fast[result["status"] == 0]
    assert np.unique(inside, return_counts=True)[1].max() < 0.002 * len(inside)


def test_a_fixed_share_does_not_turn_the_order_round():
    signal = dwimaps.predict("biexp", MAD, f_slow=0.8, D_slow=0.3, D_fast=2.0)
    result = synthetic.fit("biexp", MAD, signal, fix={"f_slow": 0.2})
    assert result["f_slow"] == np.float32(0.2)
    assert result["D_slow"] <= result["D_fast"]


WIDE = {
    "fF": (0, 0.15),
    "fUI": (0, 0.4),
    "fR": (0, 0.4),
    "DF": (10, 100),
    "DH": (0.3, 1.8),
    "alphaH": (0.6, 1),
}


def mad_errors(maps, truth):
    truth = truth | {"fH": 1 - truth["fF"] - truth["fUI"] - truth["fR"]}
    return np.array([np.sqrt(np.mean((maps[k] - truth[k]) ** 2)) for k in ("fH", "fR", "DH")])


def test_mad_signal_and_noise_free_recovery_over_a_wide_spread():
    truth = synthetic.tissue("mad", 200, 2, **WIDE)
    b, t = MAD.bvals / 1000, {name: values[:, None] for name, values in truth.items()}
    hindered = (1 - t["fF"] - t["fUI"] - t["fR"]) * np.exp(-((b * t["DH"]) ** t["alphaH"]))
    signal = (
        t["fF"] * np.exp(-b * t["DF"])
        + t["fUI"] * np.exp(-3 * b)
        + hindered
        + t["fR"] * np.exp(-1e-4 * b)
    )
    np.testing.assert_allclose(dwimaps.predict("mad", MAD, **truth), signal, atol=1e-12)
    assert mad_errors(synthetic.fit("mad", MAD, signal), truth).max() < 2e-3


@pytest.mark.parametrize("snr", [50, 100])
def test_the_joint_fit_beats_theil_sen_and_plain_least_squares(snr):
    truth = synthetic.tissue("mad", 1000, 2, **WIDE)
    measured = synthetic.rician(dwimaps.predict("mad", MAD, **truth), snr)
    joint, peeled = (synthetic.fit("mad", MAD, measured, method=m) for m in ("joint", "theil-sen"))
    plain = (
        DecayLeastSquares(find_model("mad"), MAD, Settings()).fit(Chunk(measured, None, MAD)).maps
    )
    assert (mad_errors(joint, truth) < mad_errors(peeled, truth)).all()
    assert (mad_errors(joint, truth) < mad_errors(plain, truth)).all()
    for result in (joint, peeled):
        shares = np.array([result[name] for name in ("fF", "fUI", "fH", "fR")])
        assert shares.min() >= 0
        np.testing.assert_allclose(shares.sum(axis=0), 1, atol=1e-6)


def test_theil_sen_finds_healthy_tissue():
    signal = dwimaps.predict("mad", MAD, fF=0.04, fUI=0.05, fR=0.12, DF=40, DH=0.75, alphaH=0.97)
    result = synthetic.fit("mad", MAD, signal, method="theil-sen")
    assert [result[k] for k in ("fH", "fR", "DH")] == pytest.approx([0.79, 0.12, 0.75], abs=0.05)


def test_two_corrupted_volumes_barely_move_the_joint_fit():
    truth = synthetic.tissue("mad", 400, 3)
    measured = synthetic.rician(dwimaps.predict("mad", MAD, **truth), 100)
    corrupted = measured * np.where(np.arange(22) == 4, 0.6, np.where(np.arange(22) == 15, 1.5, 1))
    clean, hit = (synthetic.fit("mad", MAD, signal) for signal in (measured, corrupted))
    assert (mad_errors(hit, truth) < 1.15 * mad_errors(clean, truth)).all()
    assert np.median(hit["chi"]) > 5 * np.median(clean["chi"])


def test_low_b_bad_is_pearsons_r():
    signal = synthetic.gaussian(dwimaps.predict("mad", MAD, **synthetic.tissue("mad", 5)), 20)
    low = MAD.bvals <= 150
    expected = [np.corrcoef(MAD.bvals[low], row[low])[0, 1] for row in signal]
    np.testing.assert_allclose(synthetic.fit("mad", MAD, signal)["low_b_bad"], expected, atol=1e-5)


def test_mad_without_low_b_leaves_flow_out_and_without_high_b_refuses():
    acquisition = dwimaps.Acquisition([0, 500, 900, 1400, 2000, 2800, 3700, 4800, 6000])
    signal = dwimaps.predict("mad", acquisition, fF=0, fUI=0.2, fR=0.1, DF=30, DH=0.7, alphaH=0.9)
    result = synthetic.fit("mad", acquisition, signal)
    assert (result["fF"], result["fR"], result["fH"]) == pytest.approx((0, 0.1, 0.7), abs=2e-3)
    assert np.isnan([result["DF"], result["low_b_bad"]]).all()
    assert any("flow mode is left out" in notice for notice in result.notices)
    with pytest.raises(InputError, match="high b-values"):
        synthetic.fit("mad", MAD, np.ones(22), b_max=1500)


def test_csf_is_unimpeded_water():
    signal = synthetic.rician(np.tile(np.exp(-3e-3 * MAD.bvals), (100, 1)), 100)
    assert np.percentile(synthetic.fit("mad", MAD, signal)["fUI"], 10) > 0.8


def test_theil_sen_needs_a_low_b_in_the_voxel_and_no_restarts():
    acquisition = dwimaps.Acquisition([0, 900, 1400, 2000, 2800, 3700, 4800, 6000])
    signal = np.tile(gamma_decay(acquisition), (2, 1))
    signal[0, 0] = np.nan
    result = synthetic.fit("mad", acquisition, signal, method="theil-sen")
    assert np.isnan(result["S0"][0])
    assert result["S0"][1] == pytest.approx(1, abs=0.05)
    assert (
        dwimaps.compare(dwimaps.Scan(signal, acquisition), "mad", method="theil-sen")[0]["fR"] >= 0
    )
    with pytest.raises(InputError, match="--starts does not apply"):
        synthetic.fit("mad", acquisition, signal, method="theil-sen", starts=3)


@pytest.mark.parametrize("along", [(1, 0, 0), "parallel", "perpendicular"])
def test_anisotropy_near_the_direction_is_not_read_as_kurtosis(along):
    acquisition = synthetic.shells({500: 30, 1000: 30, 1500: 30, 2000: 30})
    tensor = [1.0, 0.4, 1.2, 0, 0.6, 0]
    result = synthetic.fit(
        "cumulant", acquisition, dwimaps.predict("dti", acquisition, tensor=tensor), along=along
    )
    small, middle, large = np.linalg.eigvalsh([[1.0, 0, 0.6], [0, 0.4, 0], [0.6, 0, 1.2]])
    expected = {"parallel": large, "perpendicular": (small + middle) / 2}.get(along, 1.0)
    assert (result["D_app"], result["K_app"]) == pytest.approx((expected, 0), abs=1e-3)


def test_any_three_shares_of_mad_give_the_fourth():
    rest = {"fF": 0.05, "fUI": 0.15, "DF": 30, "DH": 0.8, "alphaH": 0.9}
    expected = dwimaps.predict("mad", MAD, fR=0.1, **rest)
    for shares in ({"fH": 0.7}, {"fH": 0.7, "fR": 0.1}):
        np.testing.assert_allclose(dwimaps.predict("mad", MAD, **shares, **rest), expected)
    with pytest.raises(InputError, match="sum to 1"):
        dwimaps.predict("mad", MAD, fH=0.5, fR=0.1, **rest)


@pytest.mark.parametrize("count", [1, 2, 5, 6, 40, 231])
def test_the_median_of_theil_sen_is_numpys(count):
    for seed in range(20):
        values = np.append(np.random.default_rng(seed).integers(9, size=count), np.nan)
        assert peeling._median(values.copy()) == np.nanmedian(values)
