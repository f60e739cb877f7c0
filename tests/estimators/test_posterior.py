"""How the posterior handles models, protocols, priors, bad voxels and its cache."""

import json
import pickle

import numpy as np
import pytest
from dipy.core.gradients import gradient_table

import dwimaps
from dwimaps import Acquisition, InputError
from dwimaps.core.acquisition import rotated
from dwimaps.core.maps import Status
from dwimaps.estimators.posterior.recipe import recipe_for
from dwimaps.estimators.posterior.voxels import VoxelSource
from dwimaps.models import registry
from dwimaps.models.settings import Settings
from dwimaps.report.tables import training_table
from tests import synthetic, tissues

pytestmark = pytest.mark.usefixtures("brief_training")
CLINICAL = synthetic.clinical()
TISSUE = {"d_par": 1.9, "d_perp": 0.6}
F = np.linspace(0.2, 0.8, 60)


def crossing(acquisition, snr=50):
    weights = tissues.fibre_weights(len(F), np.random.default_rng(0))
    signal = tissues.summed("zeppelin-stick", acquisition, weights, f=F, **TISSUE)
    return synthetic.rician(signal, snr)


def fit(signal, acquisition=CLINICAL, model="zeppelin-stick", **options):
    return synthetic.fit(model, acquisition, signal, **{"fibres": "any", "sigma": 0.02} | options)


@pytest.mark.parametrize(
    "model", [name for name in registry.model_names() if name not in ("axons", "boat-gamma")]
)
def test_every_formula_has_a_posterior_within_its_prior(model):
    described = dwimaps.list_models(model)[model]
    if "posterior" not in described["methods"]:
        with pytest.raises(InputError, match="--method"):
            synthetic.fit(model, CLINICAL, np.ones(len(CLINICAL)), method="posterior")
        return
    acquisition, truth = synthetic.protocol_for(model), synthetic.tissue(model, 30)
    exact = dwimaps.predict(model, acquisition, **truth)
    signal = 900 * synthetic.rician(exact, 60)
    result = synthetic.fit(model, acquisition, signal, method="posterior", sigma=15)
    for name, (low, high) in result.metadata["training"]["priors"].items():
        if name in result:
            assert (result[name] >= np.float32(low)).all() and (
                result[name] <= np.float32(high)
            ).all()
            assert (result[f"{name}_sd"] > 0).all()
            assert result.metadata["maps"][name]["trust"] in ("measured", "weak", "not measured")
    np.testing.assert_allclose(result["S0"], 900, rtol=0.06)
    assert tissues.rmse(result.predict() / 900, exact) < 0.05
    if "direction" in result:
        assert np.median(synthetic.angles(result["direction"], truth["direction"])) < 4
    if remainder := registry.find_model(model).remainder:
        shares = (*registry.find_model(model).shares, remainder)
        np.testing.assert_allclose(sum(result[name] for name in shares), 1, atol=1e-6)


def grid():
    points = np.array(
        [p for p in np.ndindex(9, 9, 5) if np.sum((np.array(p) - (4, 4, 0)) ** 2) <= 14]
    )
    q = points - (4, 4, 0)
    lengths = np.linalg.norm(q, axis=1)
    jitter = 1 + 0.2 * np.random.default_rng(0).random(len(q))
    return Acquisition(250 * lengths**2 * jitter, q / np.maximum(lengths, 1)[:, None])


PROTOCOLS = {
    "three directions a shell": synthetic.shells(dict.fromkeys(range(400, 4400, 250), 3)),
    "a grid": grid(),
    "no baseline": synthetic.shells({100: 12, 1000: 30, 2500: 40}, baselines=0),
}


@pytest.mark.parametrize("name", PROTOCOLS)
def test_unusual_protocols_beat_guessing(name):
    result = fit(crossing(PROTOCOLS[name]), PROTOCOLS[name])
    assert tissues.rmse(result["f"], F) < 0.6 * F.std()


def test_varying_echo_time_does_not_pass_for_diffusion():
    parts = [synthetic.shells({b: 40}, 5, echo_time=time) for b, time in ((1000, 60), (3000, 95))]
    acquisition = synthetic.joined(*parts)
    relaxed = crossing(acquisition, 1e6) * np.exp(-(acquisition.echo_time - 60) / 60)
    result = fit(synthetic.rician(relaxed, 50), acquisition)
    assert tissues.rmse(result["f"], F) < 0.6 * F.std()
    assert (
        tissues.rmse(result.predict()[:, -40:].mean(axis=1), relaxed[:, -40:].mean(axis=1)) < 0.01
    )


def test_a_trace_series_gives_density_but_no_coherence():
    trace = Acquisition([0, 0, 500, 1000, 2000, 3000, 5000])
    exact = dwimaps.predict("zeppelin-stick", trace, fibres="any", f=F, **TISSUE)
    result = fit(synthetic.rician(exact, 100), trace, sigma=0.01)
    assert tissues.rmse(result["f"], F) < 0.6 * F.std()
    assert result.metadata["maps"]["coherence"]["trust"] == "not measured"


def test_a_fixed_axis_serves_gradients_that_lie_across_the_fibres():
    turns = np.linspace(0, np.pi, 40, endpoint=False)
    vectors = np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
    across = Acquisition(np.repeat([0, 1000, 3000, 6000, 9000], 8), vectors)
    exact = dwimaps.predict("zeppelin-stick", across, f=F, direction="z", **TISSUE)
    options = {"fibres": "one", "method": "posterior", "fix": {"direction": "z"}}
    result = fit(synthetic.rician(exact, 50), across, **options)
    assert tissues.rmse(result["f"], F) < 0.04
    assert result.metadata["maps"]["d_par"]["trust"] == "not measured"
    np.testing.assert_array_equal(result["direction"][0], (0, 0, 1))


def test_unlike_voxels_of_a_fixed_axis_are_not_sent_to_any_fibres():
    result = fit(np.ones((9, len(CLINICAL))), fibres="one", method="posterior", fix="direction=z")
    (advice,) = (notice for notice in result.notices if "unlike anything" in notice)
    assert "--noise-floor" in advice and "--fibres" not in advice


def test_bounds_and_fix_shape_the_prior():
    result = fit(crossing(CLINICAL), fix={"d_par": 1.9}, bounds={"f": (0.4, 0.6)})
    np.testing.assert_array_equal(result["d_par"], np.float32(1.9))
    assert 0.4 <= result["f"].min() < 0.45 < 0.55 < result["f"].max() <= np.float32(0.6)
    assert result.metadata["training"]["priors"]["f"] == [0.4, 0.6]
    assert result.metadata["maps"]["d_par"]["trust"] == "not measured"


def test_a_prior_that_cannot_be_drawn_from_names_the_order_at_fault():
    with pytest.raises(InputError, match="d_perp1 below d_par"):
        fit(
            crossing(CLINICAL), model="tensor", fibres=None, method="posterior", fix={"d_par": 0.02}
        )


def test_fixed_tissue_is_flagged_until_its_priors_are_chosen():
    acquisition = synthetic.shells({2000: 45, 6000: 45})
    weights = tissues.fibre_weights(len(F), np.random.default_rng(0))
    exact = tissues.summed("zeppelin-stick", acquisition, weights, f=F, d_par=0.35, d_perp=0.12)
    living, fixed = (
        fit(synthetic.rician(exact, 50), acquisition, tissue=x) for x in ("living", "fixed")
    )
    assert (living["status"] & Status.UNLIKE_PRIOR).all()
    assert any("--tissue fixed" in notice for notice in living.notices)
    assert not (fixed["status"] & Status.UNLIKE_PRIOR).any()


def test_bad_voxels_are_flagged_and_gaps_are_bridged():
    signal = crossing(CLINICAL)
    damaged = signal.copy()
    damaged[0], damaged[1], damaged[2, 10:], damaged[3:30, [20, 70]] = 0, np.nan, np.inf, np.nan
    clean, result = fit(signal), fit(damaged)
    assert (result["status"][:3] & Status.NOT_FITTED).all()
    assert np.isnan(result["f"][:3]).all()
    assert (result["status"][3:30] & Status.SAMPLES_LEFT_OUT).all()
    np.testing.assert_allclose(result["f"][3:30], clean["f"][3:30], atol=0.03)
    np.testing.assert_allclose(result["f"][30:], clean["f"][30:], atol=1e-5)


def test_missing_samples_widen_the_sd():
    signal = crossing(CLINICAL)
    gaps = (np.random.default_rng(0).random(signal.shape) < 0.4) & ~CLINICAL.baselines
    clean, result = fit(signal), fit(np.where(gaps, np.nan, signal))
    assert np.nanmedian(result["f_sd"] / clean["f_sd"]) > 1.2


def test_a_sigma_far_below_the_scans_scatter_is_doubted():
    for sigma, is_doubted in ((0.02, False), (0.002, True)):
        notices = fit(np.tile(crossing(CLINICAL), (4, 1)), sigma=sigma).notices
        assert any("but the scan scatters by" in x for x in notices) == is_doubted


def test_a_floor_far_above_the_faintest_samples_is_doubted():
    table = synthetic.shells({1000: 30, 3000: 30, 5000: 30}, 6)
    for floor, is_doubted in ((0.025, False), (0.25, True)):
        notices = fit(np.tile(crossing(table), (10, 1)), table, noise_floor=floor).notices
        assert any("floor is given as" in x for x in notices) == is_doubted
    with pytest.raises(InputError, match="Leave it out to have it found"):
        fit(crossing(table), table, noise_floor="auto")


def test_a_few_gaps_in_a_noise_map_are_filled_and_many_refused():
    signal, sigma = np.tile(crossing(CLINICAL), (2, 1)), np.full(2 * len(F), 0.02)
    sigma[:2] = 0, np.nan
    result = fit(signal, sigma=sigma)
    assert any("no value in 2 of" in notice for notice in result.notices)
    np.testing.assert_array_equal(result["f"], fit(signal)["f"])
    assert sigma[0] == 0
    sigma[:10] = 0
    with pytest.raises(InputError, match="not a positive number in 10 of"):
        fit(signal, sigma=sigma)


def test_a_dipy_model_judges_the_noise_of_each_fit_anew():
    model = dwimaps.dipy.Model(
        gradient_table(CLINICAL.bvals, bvecs=CLINICAL.bvecs), "standard", sigma=0.02
    )
    magnitude = crossing(CLINICAL)
    real = magnitude.copy()
    real[:, -1] = -0.01
    before = model.fit(real)
    model.fit(magnitude)
    after = model.fit(real)
    np.testing.assert_array_equal(after.f, before.f)
    assert not (after.status & Status.SAMPLES_LEFT_OUT).any()


def test_a_study_trains_once(trainings):
    signal = crossing(CLINICAL)
    first = fit(signal)
    np.testing.assert_array_equal(fit(signal)["f"], first["f"])
    moved = CLINICAL.bvecs + 0.03 * np.random.default_rng(1).standard_normal((len(CLINICAL), 3))
    moved /= np.linalg.norm(moved, axis=1, keepdims=True)
    other = Acquisition(CLINICAL.bvals * 1.004, moved @ synthetic.rotation(3))
    assert tissues.rmse(fit(1e3 * crossing(other, 40), other, sigma=25)["f"], F) < 0.6 * F.std()
    turned = fit(signal, rotated(CLINICAL, synthetic.rotation(4)))
    np.testing.assert_allclose(turned["f"], first["f"], atol=1e-3)
    assert len(trainings) == 1
    fit(signal, Acquisition(CLINICAL.bvals * 1.1, CLINICAL.bvecs))
    fit(signal, bounds={"f": (0.1, 0.9)})
    assert len(trainings) == 3


def test_a_damaged_cache_is_trained_again_to_the_same_bits_for_any_jobs(trainings, tmp_path):
    signal = crossing(CLINICAL)
    first = fit(signal, jobs=1)
    (file,) = tmp_path.rglob("*.json")
    stored = json.loads(file.read_text(encoding="utf-8"))
    stored["training"]["seed"] += 1
    file.write_text(json.dumps(stored), encoding="utf-8")
    second = fit(signal, jobs=2)
    assert len(trainings) == 2
    for name in first:
        np.testing.assert_array_equal(first[name], second[name])


def test_a_users_compartment_is_trained_anew_when_its_formula_changes(trainings, monkeypatch):
    monkeypatch.setattr(registry, "_compartments", dict(registry._compartments))
    across = dwimaps.Parameter("slow", (0.0, 0.5), 0.1, "µm²/ms", prior=(0.0, 0.1))
    for power in (1, 2):

        def rod(b, cos2, d_par, slow):
            return np.exp(-b * (d_par * cos2 + slow * (1 - cos2) ** power))  # noqa: B023

        dwimaps.register_compartment(dwimaps.Compartment("rod", rod, [across], role="intra"))
        result = fit(crossing(CLINICAL), model="zeppelin-rod")
    assert len(trainings) == 2
    assert result["slow"].max() <= 0.1
    assert tissues.rmse(result["f"], F) < 0.7 * F.std()


@pytest.mark.parametrize(
    ("name", "clashing"),
    [
        ("coherence", {"fibres": "any"}),
        ("outliers", {"robust": True}),
        ("f_sd", {"method": "posterior"}),
        ("shell_means", None),
    ],
)
def test_a_users_parameter_is_never_taken_for_another_map(name, clashing, monkeypatch):
    monkeypatch.setattr(registry, "_compartments", dict(registry._compartments))
    formulas = {
        "coherence": lambda b, coherence: np.exp(-b * coherence),
        "outliers": lambda b, outliers: np.exp(-b * outliers),
        "f_sd": lambda b, f_sd: np.exp(-b * f_sd),
        "shell_means": lambda b, shell_means: np.exp(-b * shell_means),
    }
    parameter = dwimaps.Parameter(name, (0.1, 3.0), 1.0)
    pool = dwimaps.Compartment("pool", formulas[name], [parameter], role="extra")
    dwimaps.register_compartment(pool)
    truth = {"f": F[:5], "d_par": 1.9, "direction": [0, 0, 1], name: 0.7}
    signal = dwimaps.predict("pool-stick", CLINICAL, **truth)
    result = fit(signal, model="pool-stick", fibres=None)
    np.testing.assert_allclose(result[name], 0.7, atol=1e-3)
    np.testing.assert_allclose(result.predict(), signal, atol=1e-4)
    if clashing:
        with pytest.raises(InputError, match=f"two maps called {name}"):
            fit(signal, model="pool-stick", **{"fibres": None} | clashing)


def test_check_estimates_and_never_trains(trainings):
    def judged():
        found = dwimaps.check(CLINICAL, "zeppelin-stick", snr=50, fibres="any")
        return found["models"]["zeppelin-stick"]

    before = judged()
    assert (before["basis"], trainings) == ("estimate", [])
    fit(crossing(CLINICAL))
    after = judged()
    assert after["basis"] == "training"
    assert before["parameters"]["f"]["trust"] == after["parameters"]["f"]["trust"] == "measured"


def test_a_saved_result_predicts_shell_means_and_stays_out_of_best_model(tmp_path):
    signal = crossing(CLINICAL)
    results = fit(signal, model=["zeppelin-stick", "ball-stick"], output=tmp_path)
    assert results.best_model is None
    loaded = dwimaps.load_result(tmp_path / "zeppelin-stick")
    assert "direction" not in loaded
    means = np.zeros_like(signal)
    for shell in CLINICAL.shells:
        means[:, shell.volumes] = signal[:, shell.volumes].mean(axis=1, keepdims=True)
    residuals = np.sqrt(np.mean((loaded.predict() - means) ** 2, axis=1))
    np.testing.assert_allclose(loaded["rmse"], residuals, atol=1e-4)
    assert "priors" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_report_gives_the_trainings_own_noise_and_units(tmp_path):
    result = fit(crossing(CLINICAL), units="mm2/s", output=tmp_path)
    assert "assuming Rician noise" in (tmp_path / "report.html").read_text(encoding="utf-8")
    rows = [row[:2] for row in training_table(result.metadata).rows]
    assert ["d_par (µm²/ms)", "1 to 3"] in rows


def test_what_is_held_is_not_shown_as_a_range():
    record = fit(crossing(CLINICAL), fix={"d_par": 1.7}).metadata
    assert record["training"]["prior_shapes"]["d_par"] == "held at 1.7"
    assert "held at 1.7" in [row[1] for row in training_table(record).rows]


def test_dipy_fits_the_posterior_in_its_own_units():
    table = gradient_table(CLINICAL.bvals, bvecs=CLINICAL.bvecs)
    signal = crossing(CLINICAL)
    model = pickle.loads(pickle.dumps(dwimaps.dipy.Model(table, "standard", sigma=0.02)))
    ours = synthetic.fit("standard", CLINICAL, signal, sigma=0.02)
    np.testing.assert_allclose(model.fit(signal).D_in, ours["D_in"] / 1000, rtol=1e-5)
    assert model.fit(signal[7]).f == pytest.approx(ours["f"][7], abs=1e-5)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        ("boat-stick", {"fibres": "any"}, "symmetric about its axis"),
        ("noddi", {"fibres": "any"}, "symmetric about its axis"),
        ("ivim", {"fibres": "any"}, "bundles of fibres"),
        ("axons", {"fibres": "one"}, "any arrangement"),
        ("axons", {"method": "least-squares"}, "posterior"),
        ("ball-stick", {"tissue": "fixed"}, "--method posterior"),
        ("standard", {"fix": {"direction": "z"}}, "--fibres one"),
        ("axons", {"fix": {"direction": "z"}}, "such as zeppelin-cylinder"),
        ("standard", {"fix": {"S0": 1}}, "S0 cannot be fixed"),
        ("standard", {"sigma": 0}, "--sigma must be positive, not 0"),
        ("standard", {"noise_floor": -1}, "--noise-floor must be at least 0"),
        ("standard", {"noise_floor": np.nan}, "--noise-floor must be one finite number"),
        ("standard", {"starts": 3}, "--starts does not apply"),
        ("standard", {"method": "least-squares"}, "only 3 shells"),
    ],
)
def test_options_that_do_not_suit_are_refused(model, options, cause):
    with pytest.raises(InputError, match=cause):
        synthetic.fit(model, CLINICAL, np.ones(len(CLINICAL)), **options)


def test_a_group_skips_the_members_that_an_option_does_not_suit():
    strong = synthetic.strong()
    options = {"fibres": "any", "method": "least-squares"}
    results = synthetic.fit("hierarchy", strong, crossing(strong)[:2], **options)
    assert set(results) == {"ball-stick", "ball-cylinder", "zeppelin-stick", "zeppelin-cylinder"}
    assert any("Skipped tensor, boat-stick" in x for x in results["ball-stick"].notices)


def test_compare_refuses_the_posterior():
    with pytest.raises(InputError, match="posterior"):
        dwimaps.compare(dwimaps.Scan(crossing(CLINICAL), CLINICAL), ["standard", "smt"])


def subject(number):
    """The clinical table, with a turn of the head, a degree of jitter and b off by 0.4%."""
    random = np.random.default_rng(number)
    moved = CLINICAL.bvecs + np.radians(0.7) * random.standard_normal(CLINICAL.bvecs.shape)
    moved /= np.linalg.norm(moved, axis=1, keepdims=True)
    return Acquisition(
        CLINICAL.bvals * (0.996 + 0.004 * number), moved @ synthetic.rotation(number)
    )


def test_maps_do_not_depend_on_which_subject_came_first(trainings, tmp_path):
    def study(order):
        for file in tmp_path.rglob("*.json"):
            file.unlink()
        return {
            k: fit(crossing(subject(k), 12 + 30 * k), subject(k), sigma=1 / (12 + 30 * k))
            for k in order
        }

    one, other = study((0, 1, 2)), study((2, 0, 1))
    assert len(trainings) == 2
    assert len({x.metadata["training"]["id"] for x in (*one.values(), *other.values())}) == 1
    for k in range(3):
        np.testing.assert_array_equal(one[k]["f"], other[k]["f"])


def test_a_formula_that_cannot_train_gets_a_clear_error(monkeypatch, tmp_path):
    monkeypatch.setattr(registry, "_compartments", dict(registry._compartments))
    parameter = dwimaps.Parameter("rate", (0.0, 3.0), 2.0)
    pool = dwimaps.Compartment(
        "root", lambda b, rate: np.exp(-b * np.sqrt(rate - 1)), [parameter], role="extra"
    )
    dwimaps.register_compartment(pool)
    with pytest.raises(InputError, match=r"cannot be trained.*--bounds"):
        fit(crossing(CLINICAL), model="root-stick", output=tmp_path)
    assert not (tmp_path / "root-stick").exists()


def test_each_pool_has_its_own_t2():
    parts = [synthetic.shells({b: 6}, 1, echo_time=time) for b, time in ((3000, 60), (3000, 110))]
    acquisition = synthetic.joined(*parts, synthetic.shells({1000: 6}, 0, echo_time=60))
    held = Settings(fix={"f": 0.5, "d_par": 2.0})
    recipe, _ = recipe_for(registry.find_model("ball-stick", "any"), acquisition, held)
    source = VoxelSource(recipe)
    voxels = source.draw(2000, np.random.default_rng(0))
    early, late = (s.volumes for s in source.acquisition.shells if s.b == 3000)
    # Only the sticks have signal left, so the ratio is that of their shares at the two TEs.
    ratios = voxels.signal[:, late].mean(axis=1) / voxels.signal[:, early].mean(axis=1)
    assert np.median(ratios) == pytest.approx(1, abs=0.05)
    assert np.quantile(ratios, 0.1) < 0.8 < 1.2 < np.quantile(ratios, 0.9)
