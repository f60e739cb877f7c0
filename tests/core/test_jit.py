"""A helper is the same function within a kernel and from Python."""

from typing import NamedTuple

import numpy as np
import pytest

from dwimaps.core.jit import helper, kernel, plain_kernel


@helper
def element(mixed, index):
    return mixed[index]


@helper
def checked(value, scale=2.0):
    if value < 0:
        raise ValueError("negative")
    return scale * value


@kernel
def total(values):
    # A tuple of unlike types can only be indexed by a constant.
    mixed = (values[0], True, 1.5)
    return checked(element(mixed, 0)) + checked(element(mixed, 2), scale=10.0)


def test_defaults_keywords_and_constant_indices_work_within_a_kernel():
    assert total(np.array([4.0])) == 23


def test_an_error_in_a_helper_reaches_the_caller():
    with pytest.raises(ValueError, match="negative"):
        total(np.array([-1.0]))


def test_a_helper_can_be_called_from_python():
    assert checked(3.0, scale=4.0) == 12


class Terms(NamedTuple):
    factors: np.ndarray
    more: tuple


@plain_kernel
def combine(terms, is_negated, out):
    shift, count = terms.more
    for k in range(count):
        out[k] = (-1 if is_negated else 1) * terms.factors[k, 1] + shift


@pytest.mark.parametrize("step", [1, 2])
def test_a_plain_kernel_takes_numbers_tuples_and_arrays_with_or_without_gaps(step):
    factors, out = np.arange(12, dtype="f4").reshape(4, 3), np.zeros(4)[::step]
    combine(Terms(factors, (0.5, 2)), True, out)
    assert out[:2].tolist() == [-0.5, -3.5]
