"""How near each map is to the truth, and which change it tells from the others."""

from collections.abc import Iterator, Mapping

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.validation.disease.fits import FittedMap, Outcome
from dwimaps.validation.disease.tissues import CHANGES
from dwimaps.validation.study import OURS, Claim, Measurements, rms

_MOST_ERROR = {"strong": (0.07, 0.04), "clinical": (0.15, 0.08)}  # in f and in f_cells
_LEAST_COVERAGE = 0.85
_CLEAR = 2.0  # sds of a healthy voxel
_APART = 2.0  # times the shift that any other change causes in the same direction
_OWN_MAPS = {
    "cell infiltration": "axons f_cells",
    "beading": "axons D_in",
    "leaky walls": "axons WXR",
}


def _each_tissue(values: Array) -> Array:
    """(tissues, …) from (changes, steps, …), with the healthy one once."""
    return np.concatenate([values[:1, 0], *values[:, 1:]])


def _errors(outcome: Outcome, label: str) -> Array:
    fitted = outcome.maps[label]
    return _each_tissue(fitted.values - outcome.truth[fitted.quantity][..., None])


def _coverage(outcome: Outcome, label: str) -> float | None:
    sd = outcome.maps[label].sd
    if sd is None:
        return None
    return float(np.mean(np.abs(_errors(outcome, label)) <= 1.96 * _each_tissue(sd)))


def shifts(fitted: FittedMap) -> Array:
    """(changes,) how far each one's last step moves the median, in sds of a healthy voxel."""
    healthy = fitted.values[:, 0]
    return (np.nanmedian(fitted.values[:, -1], axis=1) - np.nanmedian(healthy)) / np.nanstd(healthy)


def singles_out(fitted: FittedMap, change: int) -> bool:
    """Whether this change moves the map clearly, and far more than any other does the same way."""
    moved = shifts(fitted)
    rival = np.max(np.delete(moved, change) * np.sign(moved[change]))
    return not fitted.is_graded_out and abs(moved[change]) >= max(_CLEAR, _APART * rival)


def telling_table(outcomes: Mapping[str, Outcome]) -> Measurements:
    """A row for each protocol and change."""
    rows = []
    for protocol, outcome in outcomes.items():
        maps = [x for x in outcome.maps.values() if not x.is_graded_out]
        for index, change in enumerate(CHANGES):
            moved = {x.label: shifts(x)[index] for x in maps}
            lists = (
                [label for label, shift in moved.items() if shift >= _CLEAR],
                [label for label, shift in moved.items() if shift <= -_CLEAR],
                [x.label for x in maps if singles_out(x, index)],
            )
            rows.append([protocol, change, *(", ".join(labels) or "none" for labels in lists)])
    return Measurements(
        f"The maps whose median the last step moves by at least {_CLEAR:g} sds of a healthy voxel. "
        f"One singles a change out if it moves at least {_APART:g} times as far as under any other "
        "change that moves it the same way. Maps that are graded not measured are left out.",
        ["protocol", "change", "raises", "lowers", "is singled out by"],
        rows,
    )


def error_table(outcomes: Mapping[str, Outcome]) -> Measurements:
    """A row for each protocol and each map that has a truth."""
    rows = []
    for protocol, outcome in outcomes.items():
        for label, fitted in outcome.maps.items():
            if fitted.quantity in outcome.truth and not fitted.is_graded_out:
                errors, truth = _errors(outcome, label), outcome.truth[fitted.quantity]
                figures = map(float, (rms(errors), np.nanmean(errors), _each_tissue(truth).std()))
                rows.append([protocol, label, *figures, _coverage(outcome, label)])
    return Measurements(
        "Errors over all the tissues, and the share of voxels whose ±1.96 sd holds the truth. To "
        "guess is to give every voxel the mean of the truth.",
        ["protocol", "map", "RMSE", "bias", "guessing", "covered"],
        rows,
    )


def judge(outcomes: Mapping[str, Outcome]) -> Iterator[Claim]:
    """The claims on axons."""
    for protocol, outcome in outcomes.items():
        yield from _on_errors(protocol, outcome)
    for change, label in _OWN_MAPS.items():
        fitted, index = outcomes["strong"].maps[label], list(CHANGES).index(change)
        moved = shifts(fitted)
        others = np.delete(moved, index)
        yield Claim(
            f"On the strong protocol, {label} singles out {change}.",
            OURS,
            f"it moves by {moved[index]:+.1f} sd; under the other changes by "
            f"{others.min():+.1f} to {others.max():+.1f}",
            singles_out(fitted, index),
        )


def _on_errors(protocol: str, outcome: Outcome) -> Iterator[Claim]:
    opening = f"On the {protocol} protocol, axons"
    for name, most in zip(("f", "f_cells"), _MOST_ERROR[protocol], strict=True):
        error, guess = (
            rms(_errors(outcome, f"axons {name}")),
            _each_tissue(outcome.truth[name]).std(),
        )
        claim = f"{opening} gives {name} with an RMSE of at most {most:g}."
        yield Claim(claim, OURS, f"{error:.3f}; guessing {guess:.3f}", error <= most)
    covered = _coverage(outcome, "axons f") or 0.0
    claim = f"{opening}' f ± 1.96 sd holds the truth in at least {_LEAST_COVERAGE:.0%} of voxels."
    yield Claim(claim, OURS, f"{covered:.0%}", covered >= _LEAST_COVERAGE)
    own, *others = (rms(_errors(outcome, label)) for label in ("axons f", "standard f", "NDI"))
    measured = f"{own:.3f} against {others[0]:.3f} and {others[1]:.3f}"
    yield Claim(
        f"{opening} has less error in f than standard and noddi.", OURS, measured, own < min(others)
    )
