"""When two gradient tables are one protocol."""

import numpy as np
import pytest

from dwimaps import Acquisition
from dwimaps.core.nominal import nominal_protocol, round_b
from dwimaps.core.protocol import Mismatch, matching_volumes
from tests import synthetic

TIMING = {"small_delta": 12.9, "big_delta": 21.8}
TABLES = {
    "two shells": synthetic.shells({1000: 30, 2500: 60}, 5, **TIMING),
    "few directions": synthetic.shells({711: 6, 1500: 12, 2855: 20}, 2, **TIMING),
    "many shells": synthetic.shells(dict.fromkeys(range(500, 6500, 500), 9), 4, **TIMING),
}


def of_a_subject(table, seed):
    random = np.random.default_rng(seed)
    moved = table.bvecs + np.radians(0.7) * random.standard_normal(table.bvecs.shape)
    moved /= np.linalg.norm(moved, axis=1, keepdims=True)
    bvals = table.bvals * random.uniform(0.994, 1.006) + 5 * random.integers(2) * table.baselines
    turned = Acquisition(bvals, moved @ synthetic.rotation(seed), **TIMING)
    return turned[random.permutation(len(table))]


@pytest.mark.parametrize("name", TABLES)
def test_a_studys_scans_have_one_nominal_protocol(name):
    protocol = nominal_protocol(TABLES[name])[0]
    for seed in range(20):
        scan = of_a_subject(TABLES[name], seed)
        own, places = nominal_protocol(scan)
        assert own == protocol
        np.testing.assert_allclose(own.acquisition.bvals[places], scan.bvals, rtol=0.05, atol=5)
        assert sorted(places) == list(range(len(scan)))


def test_common_b_values_lie_far_from_an_edge():
    common = np.array([*range(50, 2000, 50), *range(2000, 10_001, 250), 711, 2855, 2600, 2800])
    for jitter in (0.99, 1.01):
        np.testing.assert_array_equal(round_b(common * jitter), round_b(common))
    every = np.geomspace(2, 50_000, 5000)
    np.testing.assert_allclose(round_b(every), every, rtol=0.09)


def test_directions_that_are_not_even_are_kept():
    turns = np.linspace(0, np.pi, 20, endpoint=False)
    flat = Acquisition(
        np.repeat([0, 1000], [1, 19]), np.c_[np.cos(turns), np.sin(turns), 0 * turns]
    )
    protocol, places = nominal_protocol(flat)
    np.testing.assert_allclose(protocol.acquisition.bvecs[places][1:], flat.bvecs[1:], atol=0.01)


def test_repeated_directions_stay_repeated():
    once = synthetic.shells({1000: 6}, 0)
    table = Acquisition(np.repeat([0, 1000, 2000], [6, 24, 24]), np.tile(once.bvecs, (9, 1)))
    vectors = nominal_protocol(table)[0].acquisition.bvecs[6:]
    assert len(np.unique(vectors.round(6), axis=0)) == 6
    np.testing.assert_allclose(vectors.T @ vectors / len(vectors), np.eye(3) / 3, atol=0.01)


def test_shells_that_share_their_directions_do_so_in_the_nominal_protocol():
    once = synthetic.shells({1000: 30}, 0)
    table = Acquisition(np.repeat([1000, 3000], 30), np.tile(once.bvecs, (2, 1)), **TIMING)
    for seed in range(10):
        vectors = nominal_protocol(of_a_subject(table, seed))[0].acquisition.bvecs
        np.testing.assert_array_equal(vectors[:30], vectors[30:])


def test_volumes_are_matched_in_any_order_and_frame():
    table = TABLES["few directions"]
    scan = of_a_subject(table, 1)
    np.testing.assert_allclose(table.bvals[matching_volumes(table, scan)], scan.bvals, 0.01, 5)


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (synthetic.shells({1000: 30, 2600: 60}, 5, **TIMING), "no shell with b = 2500"),
        (synthetic.shells({1000: 30, 2500: 59}, 5, **TIMING), "59 volumes, not 60"),
        (synthetic.shells({1000: 31, 2500: 60}, 5, **TIMING), "31 volumes, not 30"),
        (synthetic.shells({1000: 30, 2500: 60}, 4, **TIMING), "4 baselines, not 5"),
        (synthetic.shells({1000: 30, 2500: 60, 4000: 6}, 5, **TIMING), "calibration has no shell"),
        (synthetic.shells({1000: 30, 2500: 60}, 5, small_delta=12.9, big_delta=23), "δ/Δ"),
        (Acquisition(TABLES["two shells"].bvals, **TIMING), "only one of the two"),
    ],
)
def test_another_protocol_is_told_with_its_difference(other, difference):
    with pytest.raises(Mismatch, match=difference):
        matching_volumes(TABLES["two shells"], other)
