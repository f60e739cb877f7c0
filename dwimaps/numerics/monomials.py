"""Symmetric tensors as lists of their distinct elements, in the order that MRtrix stores them."""

import math

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array

ELEMENTS = {
    2: ("xx", "yy", "zz", "xy", "xz", "yz"),
    4: (
        *("xxxx", "yyyy", "zzzz", "xxxy", "xxxz", "xyyy", "xzzz", "yyyz", "yzzz"),
        *("xxyy", "xxzz", "yyzz", "xxyz", "xyyz", "xyzz"),
    ),
}


def exponents(rank: int) -> Array:
    """(elements, 3) how often x, y and z occur in each element."""
    return np.array([[element.count(axis) for axis in "xyz"] for element in ELEMENTS[rank]])


def multiplicities(rank: int) -> Array:
    """(elements,) how often each element occurs in the full tensor."""
    orderings = [math.prod(map(math.factorial, row)) for row in exponents(rank).tolist()]
    return math.factorial(rank) / np.array(orderings, dtype=np.float64)


def monomials(directions: Array, rank: int) -> Array:
    """(…, elements) such that `monomials(n, rank) @ tensor` is the tensor's value along n."""
    return multiplicities(rank) * np.prod(directions[..., None, :] ** exponents(rank), axis=-1)


def as_matrices(tensors: Array) -> Array:
    """(…, 3, 3) from (…, 6)."""
    return tensors[..., [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]


def tensor_weights(acquisition: Acquisition) -> Array:
    """(N, 6) such that `tensor_weights(acquisition) @ tensor` is B : tensor / b in each volume."""
    assert acquisition.bvecs is not None
    shapes = acquisition.b_delta[:, None]
    return shapes * monomials(acquisition.bvecs, 2) + (1 - shapes) / 3 * np.repeat([1, 0], 3)
