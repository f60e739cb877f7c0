import copy
import pickle

import numpy as np
import pytest
from dipy.core.gradients import gradient_table

import dwimaps
from dwimaps.core.acquisition import (
    as_acquisition,
    from_record,
    gradient_strengths,
    to_record,
    trace_images,
)
from dwimaps.core.arrays import spiral_directions
from dwimaps.core.gradients import BaselinesOnlyError
from dwimaps.core.grid import to_image, to_rows
from dwimaps.core.shells import cluster_b
from tests import synthetic


@pytest.mark.parametrize(
    ("bvals", "baselines"),
    [
        ([0, 0.5, 1000], 2),
        ([5, 15, 10, 1000, 2000], 3),
        ([0, 5, 10, 20, 1000], 1),
        ([5, 10, 20, 30, 50, 75, 800], 0),
        ([50, 400], 0),
        ([50, 500], 1),
        ([0, 5, 5, 5, 1000], 4),
        ([0, 5, 10, 15, 1000], 4),
        ([0, 10, 100, 200, 800], 1),
        ([0, 50, 500, 1000], 1),
        ([60, 1000], 0),
    ],
)
def test_which_volumes_are_baselines(bvals, baselines):
    assert dwimaps.Acquisition(bvals).baselines.sum() == baselines


def test_a_low_b_without_a_vector_is_a_baseline():
    acquisition = dwimaps.Acquisition([20, 20, 100], [[0, 0, 0], [1, 0, 0], [1, 0, 0]])
    assert acquisition.baselines.tolist() == [True, False, False]


@pytest.mark.parametrize("jitter", [0.002, 0.02, 0.05])
def test_jittered_shells_are_one_each(jitter):
    shells = np.repeat([300, 1000, 2000, 3000], 40)
    jittered = shells * np.random.default_rng(0).uniform(1 - jitter, 1 + jitter, 160)
    np.testing.assert_array_equal(cluster_b(jittered), np.repeat(range(4), 40))


@pytest.mark.parametrize("steps", [12, 35, 41, 400, 5000])
def test_a_ramp_of_b_is_not_merged(steps):
    np.testing.assert_array_equal(cluster_b(np.linspace(0, 10_000, steps)), np.arange(steps))


@pytest.mark.parametrize("seed", range(40))
def test_any_protocol_is_grouped_as_it_was_planned(seed):
    random = np.random.default_rng(seed)
    planned = np.sort(random.choice([300, 700, 1000, 1500, 2000, 3000, 5000], 3, replace=False))
    shell = random.permutation(np.repeat(range(4), [random.integers(1, 9), 20, 30, 25]))
    written = random.choice([0, 0.001, 0.5, 5, 10, 15], random.integers(1, 4))
    jittered = np.append(0, planned)[shell] * random.uniform(0.99, 1.01, len(shell))
    bvals = np.where(shell == 0, random.choice(written, len(shell)), jittered)
    bvecs = spiral_directions(len(shell))
    bvecs[(shell == 0) & (random.random(len(shell)) < 0.5)] = random.choice([0, np.nan])
    acquisition = dwimaps.Acquisition(bvals, bvecs)
    np.testing.assert_array_equal(acquisition.baselines, shell == 0)
    np.testing.assert_array_equal(acquisition.bvals, bvals)
    found = [group.volumes.tolist() for group in acquisition.shells]
    assert found == [np.flatnonzero(shell == k).tolist() for k in range(4)]


def test_thousands_of_distinct_b_never_chain_into_a_wide_shell():
    bvals = np.random.default_rng(0).uniform(100, 10_000, 20_000)
    labels = cluster_b(bvals)
    widths = [np.ptp(bvals[labels == k]) / bvals[labels == k].max() for k in np.unique(labels)]
    assert max(widths) <= 0.15


def directions_after(zeros, count=6):
    return np.vstack([np.zeros((zeros, 3)), spiral_directions(count)])


@pytest.mark.parametrize(
    ("low", "is_baseline"), [([60, 60], True), ([100, 100], True), ([101, 101], False)]
)
def test_the_lowest_b_without_a_vector_is_a_baseline_at_a_tenth_of_the_next(low, is_baseline):
    acquisition = dwimaps.Acquisition(low + [1000] * 6, directions_after(2))
    assert acquisition.baselines[:2].tolist() == [is_baseline] * 2
    assert trace_images(acquisition)[:2].tolist() == [not is_baseline] * 2
    assert any("volumes 0, 1" in notice for notice in acquisition.notices) == is_baseline


def test_under_scale_b_a_zero_vector_is_a_baseline():
    lengths = np.array([0, 0.5, 0.5, 0.5, 1, 1, 1])[:, None]
    scaled = dwimaps.Acquisition([2000] * 7, directions_after(1) * lengths, bvec_length="scale-b")
    assert scaled.bvals == pytest.approx([0, 500, 500, 500, 2000, 2000, 2000])
    assert scaled.baselines.tolist() == [True] + [False] * 6
    assert "volume 0" in scaled.notices[1]


@pytest.mark.parametrize("bvec_length", [None, "scale-b"])
def test_a_vector_on_its_baseline_leaves_a_trace_series_one(bvec_length):
    bvals = [0, 20, 500, 1000]
    traces = dwimaps.Acquisition(bvals, np.eye(4, 3) * [1, 0, 0], bvec_length=bvec_length)
    assert traces.bvecs is None
    assert (traces.bvals.tolist(), traces.baselines.sum()) == (bvals, 1)


@pytest.mark.parametrize(
    ("bvals", "vector"),
    [
        ([0, 0, 0, 0], 0),
        ([5, 5, 5, 5], 1),
        ([0, 5, 5, 10], 0),
        ([0, 0.5, 0.5, 0.5], 1),
        ([4.8, 5.1, 15, 5], 1),
        ([50, 50, 50, 50], 1),
        ([1000, 1000, 1000, 1000], 0),
    ],
)
def test_a_series_of_baselines_is_refused_as_such(bvals, vector):
    with pytest.raises(BaselinesOnlyError, match="only baselines"):
        dwimaps.Scan(np.ones(4), dwimaps.Acquisition(bvals, np.tile([vector, 0, 0], (4, 1))))


@pytest.mark.parametrize(
    ("bvals", "bvecs"),
    [([0] + [b] * 6, directions_after(1)) for b in (1, 5)] + [([0, 0.8], None), ([0, 1, 2], None)],
)
def test_b_in_the_wrong_unit_is_not_taken_for_baselines(bvals, bvecs):
    with pytest.raises(dwimaps.InputError, match="looks like ms/µm²") as refusal:
        dwimaps.Acquisition(bvals, bvecs)
    assert not isinstance(refusal.value, BaselinesOnlyError)


def test_shells_and_baselines_follow_what_is_assigned():
    acquisition = dwimaps.Acquisition([0, 1000, 1000, 1000], small_delta=10, big_delta=30)
    assert [shell.b for shell in acquisition.shells] == [0, 1000]
    acquisition.bvals = [0, 0, 700, 700]
    assert [(shell.b, len(shell.volumes)) for shell in acquisition.shells] == [(0, 2), (700, 2)]
    assert acquisition.baselines.tolist() == [True, True, False, False]
    acquisition.big_delta = [30, 30, 30, 50]
    assert [shell.big_delta for shell in acquisition.shells] == [30, 30, 50]
    acquisition.bvecs = np.eye(4, 3, k=-1) * [1, 1, 0]
    assert len(acquisition.shells) == 2
    acquisition.baselines = [True, True, False, True]
    assert acquisition.shells[0].volumes.tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    ("name", "value"),
    [("bvals", [0, -1]), ("bvals", [0, 700, 900]), ("bvecs", np.ones(5)), ("small_delta", 40)],
)
def test_a_refused_assignment_changes_nothing(name, value):
    acquisition = dwimaps.Acquisition([0, 1000], small_delta=10, big_delta=30)
    before = to_record(acquisition)
    with pytest.raises(dwimaps.InputError):
        setattr(acquisition, name, value)
    assert to_record(acquisition) == before


def test_copies_cannot_be_edited_in_place_either():
    acquisition = dwimaps.Acquisition([0, 1000])
    for other in (acquisition, copy.deepcopy(acquisition), pickle.loads(pickle.dumps(acquisition))):
        with pytest.raises(ValueError, match="read-only"):
            other.bvals[1] = 2000


def test_a_gradient_table_of_dipy_serves_as_an_acquisition():
    bvals, bvecs = np.array([0, 30, 1000, 1000, 1000, 2000, 2000.0]), directions_after(1)
    table = gradient_table(bvals, bvecs=bvecs, small_delta=0.0106, big_delta=0.0431)
    acquisition = dwimaps.Scan(np.ones(7), table).acquisition
    np.testing.assert_allclose(acquisition.bvals, bvals)
    np.testing.assert_allclose(acquisition.bvecs, bvecs)
    assert acquisition.baselines.sum() == 1
    assert (acquisition.small_delta[1], acquisition.big_delta[1]) == (10.6, 43.1)
    with pytest.raises(dwimaps.InputError, match="Expected a dwimaps"):
        as_acquisition(bvals)


def test_gradient_strength_of_a_known_protocol():
    acquisition = dwimaps.Acquisition([0, 1000], small_delta=10.6, big_delta=43.1)
    assert gradient_strengths(acquisition) == pytest.approx([0, 56.06], abs=0.02)


def test_a_record_restores_an_acquisition_exactly():
    acquisition = synthetic.strong()
    assert to_record(from_record(to_record(acquisition))) == to_record(acquisition)


@pytest.mark.parametrize("shape", [(), (5,), (3, 4), (3, 4, 2), (2, 3, 2, 2)])
def test_rows_and_images_are_inverse(shape):
    image = np.random.default_rng(0).random((*shape, 3))
    mask = np.asarray(image[..., 0] < 0.7)
    np.testing.assert_array_equal(to_image(to_rows(image, mask), mask), image * mask[..., None])
