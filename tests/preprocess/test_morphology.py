import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

from dwimaps.preprocess.morphology import dilate, encircled, fill_holes, large_pieces, touching
from dwimaps.preprocess.uneven import blurred

SPECKS = np.random.default_rng(0).random((14, 15, 16))
SLICES = np.array([1, 1, np.inf])


@pytest.mark.parametrize("radius", [0.5, 2, 4.6])
def test_dilation_is_by_a_ball_in_mm(radius):
    mask, spacing = SPECKS < 0.01, np.array([1.0, 2, 3])
    distances = ndimage.distance_transform_edt(~mask, spacing)
    assert_array_equal(dilate(mask, radius, spacing), distances <= radius)


def test_holes_are_scipys():
    mask = SPECKS < 0.7
    assert_array_equal(fill_holes(mask, np.ones(3)), ndimage.binary_fill_holes(mask))


def test_a_tube_is_encircled_though_open():
    tube = np.ones((5, 5, 9), bool)
    tube[2, 2] = False
    assert_array_equal(fill_holes(tube, np.ones(3)), tube)
    assert encircled(tube, np.ones(3)).all()


def test_separate_slices_keep_their_own_largest_piece():
    mask = np.zeros((12, 12, 2), bool)
    mask[:8, :8, 0] = mask[10, 10] = True
    kept = large_pieces(mask, 0.25, SLICES)
    assert kept[:8, :8, 0].all()
    assert kept[10, 10].tolist() == [False, True]


@pytest.mark.parametrize("share", [0.2, 0.32, 0.6])
@pytest.mark.parametrize("order", ["C", "F"])
def test_pieces_are_scipys(share, order):
    mask = np.array(share > SPECKS, order=order)
    pieces, seeds = ndimage.label(mask)[0], SPECKS < 0.01
    assert_array_equal(touching(mask, seeds, np.ones(3)), np.isin(pieces, pieces[seeds]))


def test_the_blur_is_scipys():
    widths = np.array([1.3, 0, 7])
    expected = ndimage.gaussian_filter(SPECKS, widths, truncate=3)
    np.testing.assert_allclose(blurred(SPECKS.astype("f4"), widths), expected, atol=1e-6)
