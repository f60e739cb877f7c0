"""Damen et al.: how accurately each parameter of the four modes is fitted, against SNR."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dwimaps.api.predict import predict
from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.models.mad import Mad
from dwimaps.validation.plotting import MARKED, TRUTH, finish, panels
from dwimaps.validation.study import (
    Claim,
    Findings,
    Measurements,
    Plot,
    Runner,
    Study,
    listed,
    rises,
    with_rician_noise,
)

# The paper lists neither its 22 b-values nor its ranges, so these are ours.
_B_VALUES = (
    *(0, 10, 20, 30, 50, 75, 100, 150, 200, 300, 400),
    *(600, 800, 1000, 1250, 1500, 2000, 2500, 3000, 3500, 4250, 5000),
)
_RANGES = {
    "fR": (0, 0.25),
    "fUI": (0, 0.3),
    "fF": (0, 0.1),
    "DH": (0.4, 1.6),
    "alphaH": (0.6, 1),
    "DF": (10, 100),
}
_SNRS, _JUDGED_SNR = (25, 50, 100, 200, 400), 100
_FRACTIONS = ("fR", "fH", "fUI", "fF")
_MAPS = (*_FRACTIONS, "DH", "alphaH", "DF")
_PAPERS_METHOD = "theil-sen"

Maps = dict[str, Array]


def run(runner: Runner) -> Findings:
    """Fit the same random tissues at each SNR, with both methods."""
    voxels, random = runner.size(10_000, 400), np.random.default_rng(1)
    acquisition = Acquisition(_B_VALUES)
    truth = {name: random.uniform(*ends, voxels) for name, ends in _RANGES.items()}
    signal = predict("mad", acquisition, **truth)
    truth["fH"] = 1 - truth["fR"] - truth["fUI"] - truth["fF"]
    noisy = np.array([with_rician_noise(signal, snr, random) for snr in _SNRS])
    errors = {}
    for method in (_PAPERS_METHOD, "joint"):
        result = runner.fit(noisy, acquisition, "mad", method=method)
        errors[method] = {name: result[name] - truth[name] for name in _MAPS}
    unfitted = sum(int(np.isnan(by_map["fH"]).sum()) for by_map in errors.values())
    ranges = ", ".join(f"{name} {low} to {high}" for name, (low, high) in _RANGES.items())
    method = (
        f"{voxels:,} voxels are drawn evenly from {ranges}. Their signal is the model's own, at "
        f"{len(_B_VALUES)} b-values up to {_B_VALUES[-1]}, in Rician noise; the b-values and the "
        f"ranges are ours. theil-sen is the paper's method, and joint is the default of dwimaps. "
        f"Errors are root mean squares; {unfitted} fits failed and are left out. Claims about one "
        f"noise level are judged at SNR {_JUDGED_SNR}."
    )
    claims = [claim for name in errors for claim in _judge(name, errors[name], truth)]
    tables = {"errors": _table(errors, truth)}
    return Findings(method, claims, tables, {"accuracy": _figure(errors, truth)})


def _rms(errors: Array) -> Any:
    return np.sqrt(np.nanmean(errors**2, axis=-1))


def _judge(method: str, errors: Maps, truth: Maps) -> Iterator[Claim]:
    stalled = [name for name in _MAPS if not rises(-_rms(errors[name]))]
    yield Claim(
        f"{method}: every parameter's error falls with each doubling of the SNR.",
        "accuracy rises with SNR",
        f"not for {', '.join(stalled)}" if stalled else f"for all {len(_MAPS)}",
        not stalled,
    )
    judged = {name: values[_SNRS.index(_JUDGED_SNR)] for name, values in errors.items()}
    fractions = [_rms(judged[name]) for name in _FRACTIONS]
    if method == _PAPERS_METHOD:
        yield Claim(
            f"{method}: the fractions' errors grow in the order of fitting: R, H, UI, F.",
            "R < H < UI < F",
            listed(fractions, ".3f"),
            rises(fractions),
        )
    yield Claim(
        f"{method}: fR, though nearest the noise floor, is more accurate than fH and fUI.",
        "relatively high accuracy",
        f"{fractions[0]:.3f} against {listed(fractions[1:3], '.3f')}",
        fractions[0] < min(fractions[1:3]),
    )
    fitted = np.isfinite(judged["DH"])
    trade = np.corrcoef(judged["DH"][fitted], judged["fUI"][fitted])[0, 1]
    yield Claim(
        f"{method}: DH trades off against fUI (their errors correlate below −0.3).",
        "a trade-off",
        f"r = {trade:.2f}",
        trade < -0.3,
    )
    thirds = [_rms(judged["alphaH"][k]) for k in np.array_split(np.argsort(truth["alphaH"]), 3)]
    yield Claim(
        f"{method}: alphaH is more accurate in each higher third of its range.",
        "accuracy proportional to alphaH",
        listed(thirds, ".3f"),
        rises(thirds[::-1]),
    )


def _table(errors: dict[str, Maps], truth: Maps) -> Measurements:
    rows: list[list[object]] = [
        [method, snr, *(_rms(by_map[name][level]) for name in _MAPS)]
        for method, by_map in errors.items()
        for level, snr in enumerate(_SNRS)
    ]
    rows.append(["guessing the mean", None, *(truth[name].std() for name in _MAPS)])
    return Measurements(
        "Each parameter's error; DH and DF are in µm²/ms.", ("method", "SNR", *_MAPS), rows
    )


def _figure(errors: dict[str, Maps], truth: Maps) -> Plot:
    axes = panels(2, 4)
    for panel, name in zip(axes, _MAPS, strict=False):
        for method, by_map in errors.items():
            panel.semilogx(_SNRS, _rms(by_map[name]), label=method, **MARKED)
        panel.axhline(truth[name].std(), label="guessing the mean", **TRUTH)
        panel.set(title=name, xlabel="SNR", ylabel="error", xticks=_SNRS, xticklabels=_SNRS)
        panel.set_xticks([], minor=True)
        panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
    axes[-1].set_axis_off()
    return finish(axes, "The root mean square error of each parameter against SNR.")


STUDY = Study("the accuracy of the four modes against SNR", Mad.citation, run)
