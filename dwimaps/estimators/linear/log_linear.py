"""Weighted least squares on the log of the signal: ln S = design · coefficients.

An ordinary fit comes first, and the squares of its predictions weight a second (Chung et al.
2006; Veraart et al. 2013). Voxels go in blocks: one matrix product builds all their normal
equations, and the Cholesky solve has the voxel as its innermost loop.
"""

from typing import NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.jit import helper, plain_kernel
from dwimaps.estimators.samples import Samples
from dwimaps.numerics.block_cholesky import factorize, solve
from dwimaps.numerics.elementary import exp, log
from dwimaps.numerics.products import aligned, row_products, weighted_rows
from dwimaps.numerics.rician import log_bias, log_bias_table

_BLOCK = 64
_FLOOR_PASSES = 8
_LEAST_WEIGHT = 0.3  # of σ²
_DEEPEST = 3.0  # in ln(S/σ)
_SINGULAR = 1e-9
_ROUNDING = 1e-14


class LinearFit(NamedTuple):
    """One row a voxel.

    Attributes:
        coefficients: (voxels, P); NaN where the positive samples do not determine them.
        used: how many samples were positive and finite, and so were used.
        squares: the sum of their squared residuals, in the image's unit.
        factors: (voxels, P(P+1)/2) the normal matrix, as `cholesky.factorize` leaves it.
    """

    coefficients: Array
    used: Array
    squares: Array
    factors: Array


class _Design(NamedTuple):
    """The k-th product of two columns is `multiples[k]` times the row `sources[k]` of `pairs`."""

    transposed: Array
    inverse: Array
    pairs: Array
    sources: Array
    multiples: Array


class _Block(NamedTuple):
    """(block, N) arrays, then arrays with the voxel last. All are `aligned`, so N is padded."""

    logs: Array
    used: Array
    predicted: Array
    weights: Array
    residuals: Array
    coefficients: Array
    change: Array
    normal: Array
    pivots: Array


class LogLinear:
    """The fit for one (N, P) design matrix."""

    def __init__(self, design: Array) -> None:
        rows, columns = np.tril_indices(design.shape[1])
        self.design = design
        self.pairs = design[:, rows] * design[:, columns]
        distinct, *self._repeats = _distinct_rows(self.pairs.T)
        self._parts = [design.T, np.linalg.pinv(design), distinct]

    def fit(self, samples: Samples, floor: bool = False, factors: bool = False) -> LinearFit:
        """Fit all voxels; with `floor`, allowing for the bias of Rician noise."""
        design = self._aligned_design()
        voxels = len(samples)
        result = LinearFit(
            np.empty((voxels, self.design.shape[1])),
            np.empty(voxels),
            np.empty(voxels),
            np.empty((voxels if factors else 0, len(design.sources))),
        )
        sigma = samples.sigma if floor and samples.sigma is not None else np.zeros(0)
        table = log_bias_table() if floor else np.zeros(0)
        block = _new_block(*self.design.shape)
        _fit_blocks(design, samples.measured, samples.gain, np.log(sigma), table, block, result)
        return result

    def _aligned_design(self) -> _Design:
        transposed, inverse, pairs = map(aligned, self._parts)
        return _Design(transposed, inverse, pairs, *self._repeats)

    def squares(self, samples: Samples, voxels: Array, coefficients: Array) -> Array:
        """The sum of squared residuals of some voxels, for coefficients that were changed."""
        squares = np.empty(len(voxels))
        predicted = coefficients @ self.design.T
        _sum_squares(samples.measured, samples.gain, voxels, predicted, squares)
        return squares


def _distinct_rows(rows: Array) -> tuple[Array, Array, Array]:
    """The rows that are no multiple of an earlier one; and for each row, its source and multiple.

    Products of monomials repeat, so that of kurtosis's 253 only 95 are distinct.
    """
    products, own = rows @ rows.T, np.arange(len(rows))
    squares = np.diag(products) + np.finfo(float).tiny
    sources = np.argmax(products * (products / squares) >= (1 - 1e-12) * squares[:, None], axis=1)
    multiples = products[own, sources] / squares[sources]
    errors = np.abs(rows - multiples[:, None] * rows[sources]).max(axis=1)
    is_repeat = (sources < own) & (errors <= _ROUNDING * np.abs(rows).max(axis=1))
    kept, sources = np.unique(np.where(is_repeat, sources, own), return_inverse=True)
    return rows[kept], sources, np.where(is_repeat, multiples, 1.0)


def _new_block(volumes: int, size: int) -> _Block:
    by_voxel = [aligned(np.zeros((_BLOCK, volumes))) for _ in range(5)]
    rows = (size, size, size * (size + 1) // 2, size)
    return _Block(*by_voxel, *(aligned(np.zeros((count, _BLOCK))) for count in rows))


@plain_kernel
def _fit_blocks(
    design: _Design,
    measured: Array,
    gain: Array,
    log_sigma: Array,
    bias_table: Array,
    block: _Block,
    result: LinearFit,
) -> None:
    for first in range(0, len(measured), _BLOCK):
        count = min(_BLOCK, len(measured) - first)
        incomplete = _take_logs(measured, gain, first, count, block, result.used)
        row_products(design.inverse, block.logs, block.coefficients)
        # Pass 0 redoes the ordinary fit for the voxels that lack samples.
        for number in range(0 if incomplete else 1, 2 + _FLOOR_PASSES * (len(log_sigma) > 0)):
            weighted_rows(block.coefficients, design.transposed, block.predicted)
            _weigh(gain, first, count, number > 0, block)
            if number > 1:
                _remove_floor(gain, log_sigma, bias_table, first, count, block)
            _normal_matrices(design, block)
            row_products(design.transposed, block.residuals, block.change)
            factorize(block.normal, block.pivots)
            solve(block.normal, block.change)
            _update(block, result.used[first:], measured.shape[1], count, number == 0)
        weighted_rows(block.coefficients, design.transposed, block.predicted)
        _report(measured, gain, first, count, block, result)


@helper
def _normal_matrices(design: _Design, block: _Block) -> None:
    row_products(design.pairs, block.weights, block.normal)
    # From the last, since no element comes before its source.
    for k in range(len(design.sources) - 1, -1, -1):
        element, source = block.normal[k], block.normal[design.sources[k]]
        for voxel in range(_BLOCK):
            element[voxel] = design.multiples[k] * source[voxel]


@helper
def _take_logs(
    measured: Array, gain: Array, first: int, count: int, block: _Block, counts: Array
) -> bool:
    incomplete = False
    for voxel in range(count):
        samples, gains = measured[first + voxel], gain[min(first + voxel, len(gain) - 1)]
        logs, used = block.logs[voxel], block.used[voxel]
        total = 0.0
        for k in range(len(samples)):
            value = np.float64(samples[k] / gains[k])
            usable = (value > 0) & (value < np.inf)
            logs[k] = log(value if usable else 1.0)
            used[k] = 1.0 if usable else 0.0
            total += used[k]
        counts[first + voxel] = total
        incomplete |= total < len(samples)
    return incomplete


@helper
def _weigh(gain: Array, first: int, count: int, by_signal: bool, block: _Block) -> None:
    for voxel in range(count):
        gains, predicted = gain[min(first + voxel, len(gain) - 1)], block.predicted[voxel]
        logs, used = block.logs[voxel], block.used[voxel]
        weights, residuals = block.weights[voxel], block.residuals[voxel]
        for k in range(len(gains)):
            weight = exp(2 * predicted[k]) * gains[k] * gains[k] if by_signal else 1.0
            weights[k] = weight if used[k] else 0.0
            residuals[k] = weights[k] * (logs[k] - predicted[k])


@helper
def _remove_floor(
    gain: Array, log_sigma: Array, table: Array, first: int, count: int, block: _Block
) -> None:
    for voxel in range(count):
        gains = gain[min(first + voxel, len(gain) - 1)]
        for k in range(len(gains)):
            if block.used[voxel, k]:
                predicted, floor = block.predicted[voxel, k], log_sigma[first + voxel]
                floor -= 0.0 if gains[k] == 1 else np.log(gains[k])
                target = block.logs[voxel, k] - log_bias(table, predicted - floor)
                # Far under the floor a sample says only that; it must still hold the curve down.
                block.weights[voxel, k] += _LEAST_WEIGHT * exp(2 * log_sigma[first + voxel])
                residual = max(target, floor - _DEEPEST) - predicted
                block.residuals[voxel, k] = block.weights[voxel, k] * residual


@helper
def _update(block: _Block, counts: Array, volumes: int, count: int, only_incomplete: bool) -> None:
    for voxel in range(count):
        if only_incomplete and counts[voxel] == volumes:
            continue
        for row in range(len(block.change)):
            singular = only_incomplete and not block.pivots[row, voxel] > _SINGULAR
            block.coefficients[row, voxel] += np.nan if singular else block.change[row, voxel]


@helper
def _report(
    measured: Array, gain: Array, first: int, count: int, block: _Block, result: LinearFit
) -> None:
    for voxel in range(count):
        row = first + voxel
        gains = gain[min(row, len(gain) - 1)]
        result.squares[row] = _squared_residuals(measured[row], gains, block.predicted[voxel])
        for k in range(len(block.coefficients)):
            result.coefficients[row, k] = block.coefficients[k, voxel]
        if len(result.factors):
            for k in range(len(block.normal)):
                result.factors[row, k] = block.normal[k, voxel]


@plain_kernel
def _sum_squares(measured: Array, gain: Array, voxels: Array, predicted: Array, out: Array) -> None:
    for k, voxel in enumerate(voxels):
        out[k] = _squared_residuals(measured[voxel], gain[min(voxel, len(gain) - 1)], predicted[k])


@helper
def _squared_residuals(samples: Array, gains: Array, log_predicted: Array) -> float:
    """The sum over one voxel's positive, finite samples."""
    total = 0.0
    for k in range(len(samples)):
        residual = exp(log_predicted[k]) * gains[k] - samples[k]
        total += residual * residual if (samples[k] > 0) & (samples[k] < np.inf) else 0.0
    return total
