"""The crossing study's voxels, its truth, and how it judges."""

import json

import numpy as np
import pytest

import dwimaps
from dwimaps.core.arrays import spiral_directions
from dwimaps.validation.crossing import claims, fits, grey, packs

SHAPE = (40, 4, 25)


def verdicts(found, words):
    return [bool(claim.held) for claim in found if words in claim.claim]


@pytest.fixture
def truth():
    ranges = {"f": (0.4, 0.8), "R": (1, 6), "WXR": (0, 0.5), "permeability": (0, 0.05)}
    return {
        name: np.tile(np.linspace(*ends, SHAPE[0])[:, None, None], (1, 4, 1))
        for name, ends in ranges.items()
    }


def fitted(truth, scale, stated=1.0):
    """Maps with `scale` times the errors of guessing, whose sd is `stated` times their error."""
    noise, maps = np.random.default_rng(0).standard_normal(SHAPE), {}
    for name in fits.UNITS:
        error = scale * truth[name].std()
        maps |= {name: truth[name] + error * noise, f"{name}_sd": np.full(SHAPE, stated * error)}
    return maps | {"k": maps["WXR"] / 3}


def test_turned_protocols_sum_to_the_simulators_own_crossing():
    scan = dwimaps.Acquisition([2000] * 12, spiral_directions(12), small_delta=8, big_delta=20)
    frames, weights = packs.crossing_frames(np.random.default_rng(0)), np.array([2.0, 1.0, 1.0])
    fibres = {"kind": "cylinder", "radius": 4, "dispersion": 15, "intra": {"diffusivity": 2}}

    def walk(acquisition, **arrangement):
        config = {"walkers": 20_000, "acquisition": acquisition, "substrate": fibres | arrangement}
        return dwimaps.simulate(config).signal

    sums = packs.first_bundles(walk(packs.turned(scan, frames)), weights)
    for count, shares in enumerate(([1], [2 / 3, 1 / 3], [0.5, 0.25, 0.25]), 1):
        direct = walk(scan, axis=frames[:count, 2].tolist(), shares=shares)
        # Four standard errors of the difference between two walks.
        np.testing.assert_allclose(sums[count - 1], direct, atol=0.028)
    assert np.abs(sums[0] - sums[2]).max() > 0.1


def test_bundles_cross_at_wide_angles():
    random = np.random.default_rng(0)
    axes = np.array([packs.crossing_frames(random)[:, 2] for _ in range(50)])
    cosines = np.abs(np.sum(axes * np.roll(axes, 1, axis=1), axis=2))
    assert 45 <= np.degrees(np.arccos(cosines.max())) < 50


def test_neurites_exchange_as_their_t_ex_says():
    scan = dwimaps.Acquisition([0, 1000], [[0, 0, 0], [1, 0, 0]], small_delta=2, big_delta=20)
    substrate = grey.leaky_neurites(0.4, 25.0, 1.0, 1.0)
    walk = dwimaps.simulate({"walkers": 10_000, "substrate": substrate, "acquisition": scan})
    counted = walk.truth["times"][0]
    assert fits.karger_wxr(0.4, 25.0, 20.0) == pytest.approx(0.3304, abs=1e-4)
    assert counted["WXR"] == pytest.approx(0.3304, abs=4 * counted["WXR_se"])


@pytest.mark.parametrize(
    ("scale", "stated", "accurate", "covered"),
    [(0.3, 1, True, True), (0.7, 1, False, True), (0.3, 0.6, True, False), (0.3, 2, True, False)],
)
def test_the_claims_on_axons_follow_the_data(truth, scale, stated, accurate, covered):
    maps = {model: fitted(truth, 0.5) for model in fits.ONE_BUNDLE}
    found = list(claims.judge(maps | {"axons": fitted(truth, scale, stated)}, truth))
    assert verdicts(found, "with an RMSE") == [accurate] * 3
    assert verdicts(found, "covers the truth") == [covered] * 3
    assert verdicts(found, "least error of all") == [accurate]


@pytest.mark.parametrize("misled", ["one", "any"])
def test_the_claims_on_crossings_follow_the_data(truth, misled):
    steady, shifted = fitted(truth, 0.3), fitted(truth, 0.3)
    shifted["f"][:, 2:] -= 0.2
    one, others = (shifted, steady) if misled == "one" else (steady, shifted)
    labels = (*map(fits.with_any_fibres, fits.TWO_COMPARTMENTS), "standard", "axons")
    maps = dict.fromkeys(fits.ONE_BUNDLE, one) | dict.fromkeys(labels, others)
    found = list(claims.judge(maps, truth))
    for words in ("other tissue", "any fibres, it", "lowers the error", "standard", "1.5 times"):
        assert verdicts(found, words) == [misled == "one"]


def test_a_table_has_each_error_beside_that_of_guessing(truth):
    biased = np.broadcast_to(truth["R"] + np.array([0, 0, 1, 1])[:, None], SHAPE).copy()
    biased[:, :, 0] = np.nan
    model, guess = claims.table({"a": {"R": biased}, "b": {"f": biased}}, truth, "R").rows
    np.testing.assert_allclose(model[1:7], (0, 0, 1, 1, 0.5**0.5, 0.5), atol=1e-12)
    np.testing.assert_allclose(guess[1:6], 5 / 12**0.5, rtol=0.03)
    assert guess[-1] == pytest.approx(guess[1] / 4, rel=0.01)


@pytest.mark.parametrize(("factor", "held"), [(1.1, True), (0.6, False)])
def test_the_claims_on_grey_matter_follow_the_data(factor, held):
    radii, times = np.linspace(2, 12, 9)[:, None], np.geomspace(10, 100, 9)[:, None]
    found = grey.judge(grey.Recovery(radii, factor * radii), grey.Recovery(times, factor * times))
    assert [bool(claim.held) for claim in found] == [held] * 4


def test_a_quick_run_says_what_it_leaves_out_and_whose_the_claims_are(quick_run):
    record = json.loads((quick_run[0] / "crossing" / "study.json").read_text("utf-8"))
    errors = {row[0]: row[1:] for row in record["tables"]["f.tsv"]["rows"]}
    assert "standard" not in errors
    assert "leaves out standard" in record["method"]
    assert errors["axons"][4] < errors["guessing"][4] < errors["zeppelin-cylinder"][3]
    for row in quick_run[1]:
        assert ("our own" in row["paper"]) == (row["study"] in ("crossing", "disease"))
