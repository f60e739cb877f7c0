"""Compiled formulas against NumPy evaluating the very same function."""

import math

import numpy as np
import pytest

from dwimaps import InputError
from dwimaps.compiler.calling import call_kernel
from dwimaps.compiler.derivatives import derivatives
from dwimaps.compiler.expression import Expression, lift
from dwimaps.compiler.kernel import SAMPLE_ROWS, listing_kernel, summing_kernel
from dwimaps.compiler.layout import LANES, Layout
from dwimaps.core import jit

X = np.linspace(0, 3, 21)
GROUPS = np.arange(21) % 3
TIMES = np.array([1.0, 2.5, 4.0])[GROUPS]
LAYOUT = Layout(GROUPS)
SYMBOLS = [Expression("state", detail=slot) for slot in range(2)]


@jit.kernel
def call(address, state, samples, table, out):
    call_kernel(address, state, samples, table, out)


def run(kernel, state, size):
    out, samples = np.empty(size), np.zeros(LAYOUT.volumes.size * SAMPLE_ROWS)
    call(kernel.address, np.array(state, float), samples, kernel.table, out)
    return out


def listed(outputs, state):
    out = run(listing_kernel(LAYOUT, outputs), state, LAYOUT.volumes.size * len(outputs))
    return (
        out.reshape(-1, len(outputs), LANES)
        .transpose(1, 0, 2)
        .reshape(len(outputs), -1)[:, LAYOUT.slots]
    )


@pytest.mark.parametrize(
    "formula",
    [
        lambda p, q: np.exp(-60 * X * p) + q,
        lambda p, q: np.exp(40 * X * q) * p,
        lambda p, q: np.log(1e-8 + p * X**9) / q,
        lambda p, q: (X * p) ** q,
        lambda p, q: 2**p * (X + q) ** -3 + (p + X) ** 0.25,
        lambda p, q: np.where(0 * p == X, q, p) + (p * X != 0) * q,
        lambda p, q: np.sqrt(X * p) * np.tanh(q * TIMES),
        lambda p, q: np.sin(p * X) - np.cos(q) * np.square(p - X),
        lambda p, q: np.maximum(p, X) * np.minimum(q * TIMES, 2) + abs(q - X),
        lambda p, q: np.where(X > 0, np.sin(p * X) / (q * X), p / q),
        lambda p, q: (p <= X) * q + (q * X <= 2) * p,
        lambda p, q: np.exp(-np.exp(q * np.log(X * p))),
        lambda p, q: np.where((X > 1) & (p * X < 2), +p, q),
        lambda p, q: np.where((q * X > 2) | ~(p * X > 0.5), p * q, q),
    ],
)
def test_values_and_derivatives(formula):
    state, step = np.array([0.7, 1.3]), 1e-6
    with np.errstate(all="ignore"):
        output = formula(*SYMBOLS)
        value, *rates = listed(
            [output, *derivatives(output, [{s: lift(1)} for s in SYMBOLS])], state
        )
        np.testing.assert_allclose(value, formula(*state), rtol=1e-12, atol=1e-100)
        for rate, shift in zip(rates, step * np.eye(2), strict=True):
            numeric = (formula(*state + shift) - formula(*state - shift)) / (2 * step)
            np.testing.assert_allclose(rate, numeric, rtol=1e-6, atol=1e-8)


def test_sums_cover_every_slot_and_add_their_offsets():
    p, q = SYMBOLS
    kernel = summing_kernel(LAYOUT, [np.exp(-p * X) * TIMES, p * X], [q * q, lift(0)])
    padded = LAYOUT.volumes.ravel()
    expected = [(np.exp(-0.7 * X) * TIMES)[padded].sum() + 1.69, 0.7 * X[padded].sum()]
    np.testing.assert_allclose(run(kernel, [0.7, 1.3], 2), expected, rtol=1e-13)


def test_the_log_of_zero_and_of_infinity_give_numpys_limits():
    p, q = SYMBOLS
    outputs = [np.exp(q * np.log(p * X)), np.exp(-np.log(q / (p * X))), 1 / np.log(p * X)]
    np.testing.assert_allclose(listed(outputs, [0.7, 1.3])[:, 0], 0, atol=1e-90)


def test_not_a_number_stays_one():
    p, q = SYMBOLS
    outputs = [np.exp(p * X), np.log(q - X), np.log(p + X), (p + X) ** q]
    assert np.isnan(listed(outputs, [np.nan, -1.0])).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda p: 1 if p > 0 else 0, "numpy.where"),
        (math.exp, "math module"),
        (np.arctan, "arctan"),
        (lambda p: np.sum(p), "sum"),
        (lambda p: p % 2, "%"),
        (lambda p: np.where(p > 0), "one argument"),
        (lambda p: p * None, "returns its signal"),
        (lambda p: p * 1j, "real numbers"),
    ],
)
def test_what_cannot_be_recorded_is_named(formula, message):
    with pytest.raises(InputError, match=message):
        formula(SYMBOLS[0])
