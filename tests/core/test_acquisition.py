import numpy as np
import pytest

import dwimaps
from dwimaps.core.acquisition import from_record, gradient_strengths, to_record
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


@pytest.mark.parametrize("steps", [12, 35, 41, 400])
def test_a_ramp_of_b_is_not_merged(steps):
    np.testing.assert_array_equal(cluster_b(np.linspace(0, 10_000, steps)), np.arange(steps))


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
