"""The paper's claims. "Accurate" and "equal" are read as within 5% in D_app and 10% in K_app."""

from collections.abc import Iterator

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.validation.cumulant.experiment import (
    BIEXP_MAPS,
    CUMULANT_MAPS,
    DENSITY,
    JUDGED_SNR,
    NOISY_ORDERS,
    NOISY_PLACE,
    ORDERS,
    RANGES,
    SNRS,
    TIMES,
    Phantom,
)
from dwimaps.validation.study import Claim, listed, rises, span

_TOLERANCE = {"D_app": 0.05, "K_app": 0.10}
# Figure 2 leaves out the narrower ranges.
FRACTION_RANGES = np.array(RANGES) >= 1500


def judge(phantom: Phantom) -> list[Claim]:
    """Every claim, in the paper's order."""
    return [*_biexponential(phantom), *_convergence(phantom), *_noise(phantom)]


def _at_both_ends(values: Array, form: str) -> str:
    return f"{values[0]:{form}} at Δ = {TIMES[0]:g} ms, {values[-1]:{form}} at {TIMES[-1]:g} ms"


def _biexponential(phantom: Phantom) -> Iterator[Claim]:
    biexp, truth = phantom.biexp, phantom.truth
    yield Claim(
        "The bi-exponential fits every curve, with a correlation of at least 0.9999.",
        "r ≥ 0.9999",
        f"r ≥ {biexp['r'].min():.5f}",
        biexp["r"].min() >= 0.9999,
    )
    fractions = biexp["f_slow"][FRACTION_RANGES]
    shifts, misses = np.ptp(fractions, axis=0), np.abs(fractions - DENSITY).mean(axis=0)
    yield Claim(
        "Its slow fraction depends on the range of b (by over 0.05 at some Δ).",
        "figure 2",
        f"shifts by up to {shifts.max():.2f}",
        shifts.max() > 0.05,
    )
    yield Claim(
        "That fraction is nearer the true one at the longest Δ than at the shortest.",
        f"true {DENSITY}",
        f"off by {_at_both_ends(misses, '.2f')}",
        misses[-1] < misses[0],
    )
    widest = fractions[-1]
    yield Claim(
        "The widest range underestimates the fraction at every Δ, and more at the shortest than "
        "at the longest.",
        "figure 2",
        f"{_at_both_ends(widest, '.2f')}; at most {widest.max():.2f}",
        widest.max() < DENSITY and widest[0] < widest[-1],
    )
    errors = np.array([biexp["D_slow"] - truth["D_in"], biexp["D_fast"] - truth["D_ex"]])
    misses = np.abs(errors).mean(axis=(0, 1))
    yield Claim(
        "D_slow and D_fast are nearer D_in and D_ex at the longest Δ than at the shortest.",
        "figure 3",
        f"off by {_at_both_ends(misses, '.2f')} (µm²/ms)",
        misses[-1] < misses[0],
    )
    slow, fast = errors[:, -1]
    yield Claim(
        "The widest range underestimates both diffusivities at every Δ.",
        "figure 3",
        f"D_slow − D_in {span(slow, '+.2f')}; D_fast − D_ex {span(fast, '+.2f')} (µm²/ms)",
        (errors[:, -1] < 0).all(),
    )


def _convergence(phantom: Phantom) -> Iterator[Claim]:
    errors = {name: np.abs(phantom.errors(name)) for name in CUMULANT_MAPS}
    for name, figure in zip(CUMULANT_MAPS, (4, 6), strict=True):
        second, tenth = (errors[name][ORDERS.index(order)].mean(axis=1) for order in (2, 10))
        yield Claim(
            f"With N = 2, the error of {name} grows with each wider range of b (mean over Δ).",
            f"figure {figure}",
            listed(second, ".1%"),
            rises(second),
        )
        yield Claim(
            f"In the widest range, N = 10 gives a better {name} than N = 2 (mean over Δ).",
            f"figure {figure + 1}",
            f"off by {tenth[-1]:.1%} against {second[-1]:.1%}",
            tenth[-1] < second[-1],
        )
    orders, ranges = np.array(ORDERS), np.array(RANGES)
    for name, tolerance in _TOLERANCE.items():
        high, third = errors[name][orders >= 7], errors[name][ORDERS.index(3), ranges <= 2500]
        for worst, setting, word in (
            (high, "With N ≥ 7 and any range of b", "equal"),
            (third, "With N = 3 and b ≤ 2500", "accurate"),
        ):
            by_time = worst.reshape(-1, len(TIMES)).max(axis=0)
            yield Claim(
                f"{setting}, {name} is within {tolerance:.0%} of the truth at every Δ.",
                word,
                f"off by up to {by_time.max():.1%}, at Δ = {TIMES[by_time.argmax()]:g} ms; within "
                f"{tolerance:.0%} at {np.sum(by_time <= tolerance)} of {len(TIMES)} Δ",
                by_time.max() <= tolerance,
            )
    good = np.all([errors[name].mean(axis=2) <= _TOLERANCE[name] for name in errors], axis=0)
    needed = np.where(good, orders[:, None], np.inf).min(axis=0)
    yield Claim(
        "The narrower the range of b, the lower the order that is accurate (mean over Δ).",
        "N = 3 up to 2500, and 7 up to 10000",
        f"N = {listed(needed, 'g').replace('inf', 'none')} for b up to {listed(RANGES, 'd')}",
        (needed[:-1] <= needed[1:]).all() and needed[0] < needed[-1],
    )


def _noise(phantom: Phantom) -> Iterator[Claim]:
    level = SNRS.index(JUDGED_SNR)
    biexp = [phantom.scatter("biexp", name)[level] for name in BIEXP_MAPS]
    scatter = np.array(
        [[phantom.scatter(order, name)[level] for name in CUMULANT_MAPS] for order in NOISY_ORDERS]
    )
    third = scatter[NOISY_ORDERS.index(3)]
    yield Claim(
        f"The cumulant fit (N = 3) is more robust to noise: at SNR {JUDGED_SNR} its least steady "
        "parameter scatters less than the bi-exponential's.",
        "more robust",
        f"D_app, K_app: {listed(third, '.0%')}; f_slow, D_slow, D_fast: {listed(biexp, '.0%')}",
        third.max() < max(biexp),
    )
    chosen = [ORDERS.index(order) for order in NOISY_ORDERS]
    bias = np.array(
        [np.abs(phantom.errors(name)[chosen, *NOISY_PLACE]) for name in CUMULANT_MAPS]
    ).T
    yield Claim(
        f"From N = {NOISY_ORDERS[0]} to {NOISY_ORDERS[-1]}, D_app and K_app scatter more at each "
        "step, and end less biased than they began.",
        "less precise, more accurate",
        f"K_app scatters by {listed(scatter[:, 1], '.0%')}; bias {listed(bias[:, 1], '.0%')}",
        rises(scatter) and (bias[-1] < bias[0]).all(),
    )
