"""Even Legendre polynomials, in which a signal that is symmetric about an axis is a series."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from dwimaps.core.arrays import Array, spiral_directions

_ANCHORS = spiral_directions(20)


def even_legendre(cosines: Array, terms: int) -> Array:
    """(…, terms) P₀, P₂, P₄ … of these cosines."""
    return legendre.legvander(cosines, 2 * terms - 2)[..., ::2]


@cache
def upper_nodes(count: int) -> tuple[Array, Array]:
    """(count,) Gauss–Legendre cosines from 0 to 1 and weights, for an even function's mean."""
    cosines, weights = legendre.leggauss(2 * count)
    return cosines[count:], weights[count:]


def terms_to_resolve(decay: float) -> int:
    """How many terms exp(−decay · cos²θ) needs. Term n falls as exp(−n² / decay)."""
    return 3 + int(np.ceil(2.5 * np.sqrt(decay)))


def series_matrix(terms: int) -> Array:
    """(terms, terms) from values at `upper_nodes(terms)` to the coefficients of P₀, P₂, P₄ …"""
    cosines, weights = upper_nodes(terms)
    return weights[:, None] * even_legendre(cosines, terms) * (4 * np.arange(terms) + 1)


def harmonics(directions: Array, degree: int) -> Array:
    """(…, 2l + 1) real spherical harmonics of degree l = 2, 4 or 6, scaled so that the product of
    those of two unit vectors is P_l of their cosine."""
    squares = (directions @ _ANCHORS.T.astype(directions.dtype)) ** 2
    powers, whitening = _harmonic_basis(degree)
    values = np.full_like(squares, powers[0])
    for coefficient in powers[1:]:
        values *= squares
        values += coefficient
    return values @ whitening.astype(directions.dtype)


@cache
def _harmonic_basis(degree: int) -> tuple[list[float], Array]:
    """P_l's coefficients in cos², the highest first, and the matrix that makes P_l about the
    anchor directions orthonormal. By the addition theorem those span the degree's harmonics."""
    polynomial = legendre.Legendre.basis(degree)
    variances, axes = np.linalg.eigh(polynomial(_ANCHORS @ _ANCHORS.T))
    count = 2 * degree + 1
    powers = legendre.leg2poly(polynomial.coef)[::-2].tolist()
    return powers, axes[:, -count:] / np.sqrt(variances[-count:])
