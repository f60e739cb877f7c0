"""Standard deviations against the scatter that noise really causes, and the Rician floor."""

import numpy as np
import pytest

import dwimaps
from dwimaps.core.maps import Status
from tests import synthetic

IDENTIFIABLE = {
    "dti": ("FA", "MD", "AD", "RD", "S0"),
    "tensor": ("FA", "MD", "AD", "RD"),
    "dki": ("FA", "MD", "MK", "AK", "RK", "MKT", "K_app"),
    "cumulant": ("D_app", "K_app", "S0"),
    "biexp": ("f_slow", "D_slow", "D_fast"),
    "ivim": ("f", "D"),
    "mad": ("fR",),
    "ball-stick": ("f", "d_par", "S0"),
    "zeppelin-cylinder": ("f", "d_par", "d_perp", "R"),
    "boat-stick": ("f", "d_perp1", "d_perp2"),
    "ball-stick-csf-dot": ("f", "f_csf", "f_dot"),
    "ball-gamma": ("f", "d_par"),
    "noddi": ("NDI", "ODI", "FWF"),
    "karger": ("f", "d_perp"),
    "exchange": ("f", "R", "d_perp"),
}


@pytest.mark.parametrize("model", IDENTIFIABLE)
def test_two_deviations_cover_the_truth_in_nineteen_of_twenty(model, record_property):
    acquisition = synthetic.protocol_for(model)
    if model in ("biexp", "ivim", "mad"):
        acquisition = synthetic.joined(*[acquisition] * 6)
    exact = dwimaps.predict(
        model, acquisition, **synthetic.tissue(model, 400 if "gamma" in model else 1200, 4)
    )
    truth = synthetic.fit(model, acquisition, exact, sigma=1e-6)
    result = synthetic.fit(model, acquisition, synthetic.gaussian(exact, 30), uncertainty=True)
    for name in IDENTIFIABLE[model]:
        judged = np.isfinite(result[f"{name}_sd"])
        covered = np.mean(
            (np.abs(result[name] - truth[name]) <= 1.96 * result[f"{name}_sd"])[judged]
        )
        record_property(name, f"covers {covered:.1%}; leaves out {1 - judged.mean():.1%}")
        assert 0.90 <= covered <= 0.98, (name, covered)
        assert judged.mean() > 0.85, name


def test_no_deviation_is_invented():
    acquisition = synthetic.hcp()
    signal = dwimaps.predict(
        "zeppelin-stick", acquisition, **synthetic.tissue("zeppelin-stick", 200)
    )
    result = synthetic.fit(
        "zeppelin-cylinder",
        acquisition,
        synthetic.gaussian(signal, 30),
        uncertainty=True,
        fix={"d_par": 1.7},
    )
    assert np.isnan(result["d_par_sd"]).all()
    assert (result["R"] == 0).sum() > 30
    assert np.isnan(result["R_sd"][result["R"] == 0]).all()
    assert (result["status"][result["R"] == 0] & Status.AT_BOUND).all()
    assert np.nanmax(result["R_sd"]) <= 20
    assert np.nanmin(result["f_sd"]) > 1e-3


def test_the_cramer_rao_bound_is_the_scatter_of_an_efficient_fit():
    acquisition = synthetic.strong()
    promised = dwimaps.check(acquisition, "zeppelin-stick", snr=50)["models"]["zeppelin-stick"][
        "parameters"
    ]
    truth = synthetic.tissue("zeppelin-stick", 1500) | {
        name: x["typical"] for name, x in promised.items()
    }
    signal = synthetic.gaussian(dwimaps.predict("zeppelin-stick", acquisition, **truth), 50)
    result = synthetic.fit("zeppelin-stick", acquisition, signal)
    for name, bound in promised.items():
        assert result[name].std() == pytest.approx(bound["sd"], rel=0.08)


HIGH_B = synthetic.shells(
    {1000: 30, 2000: 30, 4000: 40, 6000: 60}, 12, small_delta=10, big_delta=40
)


@pytest.mark.parametrize(
    "sigma", [0.1, np.full(1500, 0.1), None], ids=["value", "map", "estimated"]
)
@pytest.mark.parametrize("model", ["ball-stick", "zeppelin-stick"])
def test_the_rician_likelihood_removes_the_floors_bias(model, sigma):
    truth = synthetic.tissue(model, 1500, f=(0.2, 0.4))
    exact = dwimaps.predict(model, HIGH_B, **truth)
    # Any non-linear fit has some bias in noise, floor or no floor.
    without_floor = synthetic.fit(model, HIGH_B, synthetic.gaussian(exact, 10))["f"].mean()
    plain, likely = (
        synthetic.fit(model, HIGH_B, synthetic.rician(exact, 10), **options)["f"].mean()
        for options in ({}, {"noise": "rician", "sigma": sigma})
    )
    assert plain - without_floor > 0.01
    assert abs(likely - without_floor) < 0.25 * (plain - without_floor)
    assert abs(likely - truth["f"].mean()) < 0.25 * (plain - truth["f"].mean())


@pytest.mark.parametrize(
    ("model", "name"), [("dti", "MD"), ("dki", "MK"), ("cumulant", "K_app"), ("biexp", "f_slow")]
)
def test_models_without_compartments_allow_for_the_floor(model, name):
    acquisition = synthetic.shells({500: 30, 1000: 30, 1750: 40, 2500: 60}, 12)
    exact = dwimaps.predict(
        model,
        acquisition,
        **synthetic.tissue(model, 2000, D_app=(1.0, 1.3), D_slow=(0.3, 0.4), D_fast=(2, 2.5)),
    )
    truth, signal = synthetic.fit(model, acquisition, exact)[name], synthetic.rician(exact, 10)
    plain, corrected = (
        np.nanmedian(synthetic.fit(model, acquisition, signal, **options)[name] - truth)
        for options in ({}, {"noise": "rician", "sigma": 0.1})
    )
    assert abs(corrected) < 0.4 * abs(plain)


def test_negative_samples_are_not_rician():
    signal = np.tile(dwimaps.predict("ball-stick", HIGH_B, f=0.5, d_par=1.7, direction="x"), (2, 1))
    signal[0, 150] = -0.2
    result = synthetic.fit("ball-stick", HIGH_B, signal, noise="rician", sigma=1e-3)
    assert result["status"].tolist() == [Status.SAMPLES_LEFT_OUT, 0]
    assert result["f"] == pytest.approx([0.5, 0.5], abs=1e-3)
    assert any("negative samples" in notice for notice in result.notices)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        ("zeppelin-stick", "f"),
        ("dki", "MKT"),
        ("dti", "S0"),
        ("cumulant", "K_app"),
        ("ball-stick", "S0"),
    ],
)
def test_deviations_include_the_noise_of_each_echo_times_baselines(model, name):
    parts = [synthetic.shells({b: 40}, 2, echo_time=50 + b / 100) for b in (700, 1400, 2100)]
    acquisition = synthetic.joined(*parts)
    exact = dwimaps.predict(model, acquisition, **synthetic.tissue(model, 1000, f=(0.4, 0.6)))
    exact *= np.exp(-acquisition.echo_time / 70) / np.exp(-57 / 70)
    truth = synthetic.fit(model, acquisition, exact)
    result = synthetic.fit(model, acquisition, synthetic.gaussian(exact, 100), uncertainty=True)
    scores = (result[name] - truth[name]) / result[f"{name}_sd"]
    assert 0.90 <= np.mean(np.abs(scores[np.isfinite(scores)]) <= 1.96) <= 0.98


def test_kurtosis_stays_tame_under_the_noise_floor(brain):
    result = dwimaps.fit(brain[0], "dki", mask=brain[1], b_max=3000, noise="rician")
    wild = (result["rmse"] > result["S0"])[brain[1]]
    assert wild.mean() < 1e-3
    assert (result["status"][brain[1]][wild] & Status.NOT_CONVERGED).all()
