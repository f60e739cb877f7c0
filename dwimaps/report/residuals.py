"""How a model's fit follows the signal, and which volumes stand out from their shell."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from dwimaps.core.acquisition import from_record
from dwimaps.core.arrays import Array
from dwimaps.core.notice import warning
from dwimaps.report import colours
from dwimaps.report.charts import Chart, Series
from dwimaps.report.wording import counted, listed, number
from dwimaps.results.record import FitRecord

_SMALLEST_SHELL = 4
# In fewer voxels, one bad sample cannot be told from a bad volume.
_FEWEST_VOXELS = 5
_LEAST_RATIO = 1.5
_DEVIATIONS = 6.0
_SD_PER_MEDIAN_DEVIATION = 1.4826
# Noise-free data leaves only rounding errors, whose ratios mean nothing.
_LEAST_SHARE_OF_SIGNAL = 1e-3
_MOST_NAMED = 8
_MOST_IN_KEY = 9
_MEASURED, _FITTED, _SUSPECT = "#1b2330", "#d55e00", "#d11507"
_EXAMPLES = {"median": ("#0072b2", "a typical voxel"), "poor": ("#e69f00", "a poorly fitted one")}


class Residuals:
    """The summary of the signal in a model's record, which must have one.

    Attributes:
        suspects: by a volume's index in the scan, its residual over its shell's median.
    """

    def __init__(self, record: FitRecord) -> None:
        assert record["signal"] is not None
        self.model, self._signal = record["model"], record["signal"]
        self.voxels = self._signal["voxels"]
        self.volumes = np.array(record["inputs"]["volumes_used"])
        self._shells = from_record(record["inputs"]["acquisition"])[self.volumes].shells
        self._measured, self._fitted, self._rms = (
            np.array(values, float)
            for values in (
                self._signal["mean_measured"],
                self._signal["mean_fitted"],
                self._signal["rms_residual"],
            )
        )
        # With any fibres only the shells' means are fitted, so one volume has no residual.
        self.judges_volumes = record["options"].get("fibres") != "any"
        self._outliers = self._find_outliers() if self.judges_volumes else {}
        self.suspects = {int(self.volumes[k]): ratio for k, ratio in self._outliers.items()}

    def _find_outliers(self) -> dict[int, float]:
        floor = _LEAST_SHARE_OF_SIGNAL * np.abs(np.nan_to_num(self._measured)).max()
        # The root mean square of n Gaussian residuals scatters by 1/√(2n) of itself.
        chance = 1 / np.sqrt(2 * self.voxels)
        outliers: dict[int, float] = {}
        for shell in self._shells:
            members = shell.volumes[np.isfinite(self._rms[shell.volumes])]
            if len(members) < _SMALLEST_SHELL or self.voxels < _FEWEST_VOXELS:
                continue
            usual = max(np.median(self._rms[members]), floor, np.finfo(np.float32).tiny)
            ratios = self._rms[members] / usual
            scatter = _SD_PER_MEDIAN_DEVIATION * np.median(np.abs(ratios - np.median(ratios)))
            beyond = ratios > max(_LEAST_RATIO, 1 + _DEVIATIONS * max(scatter, 1.5 * chance))
            outliers |= dict(zip(members[beyond].tolist(), ratios[beyond].tolist(), strict=True))
        return outliers

    def charts(self) -> list[Chart]:
        """The decay with b, two voxels' samples, and the residual of each volume."""
        if not self.judges_volumes:
            return [self._decay()]
        return [self._decay(), self._examples(), self._by_volume()]

    def _decay(self) -> Chart:
        b = np.array([shell.b for shell in self._shells])
        measured, fitted = (
            np.array([_mean(signal[shell.volumes]) for shell in self._shells])
            for signal in (self._measured, self._fitted)
        )
        series = [Series(b, measured, _MEASURED, "rings"), Series(b, fitted, _FITTED, "dots")]
        weighted = [shell for shell in self._shells if not shell.is_baseline]
        timings = {(x.small_delta, x.big_delta, x.echo_time) for x in weighted}
        if len(timings) == 1 and len(weighted) > 2:
            series.insert(0, Series(b, fitted, _FITTED, "line"))
        key = [(_MEASURED, "measured"), (_FITTED, "fitted")]
        return Chart("Mean signal of each shell", "b (s/mm²)", "signal", series, key)

    def _examples(self) -> Chart:
        series: list[Series] = []
        key: list[tuple[str, str]] = []
        for name, (colour, label) in reversed(_EXAMPLES.items()):
            example = self._signal["examples"][name]
            fitted, measured = (np.array(example[side], float) for side in ("fitted", "measured"))
            series.append(Series(fitted, measured, colour, "dots"))
            key.insert(0, (colour, label))
        ends = np.array([0, max(np.nan_to_num(each.x).max() for each in series)])
        series.insert(0, Series(ends, ends, "#8791a0", "line"))
        return Chart("Every sample of two voxels", "fitted signal", "measured signal", series, key)

    def _by_volume(self) -> Chart:
        b = np.full(len(self.volumes), np.nan)
        for shell in self._shells:
            b[shell.volumes] = float(f"{shell.b:.3g}")
        values = np.unique(b[np.isfinite(b)])
        groups = np.array_split(values, min(len(values), _MOST_IN_KEY))
        shades = colours.as_hex(colours.ramp("viridis", len(groups) + 1))
        series: list[Series] = []
        key: list[tuple[str, str]] = []
        for group, colour in zip(groups, shades, strict=False):
            members = np.isin(b, group)
            series.append(Series(self.volumes[members], self._rms[members], colour, "dots"))
            label = "–".join(dict.fromkeys(f"{value:g}" for value in group[[0, -1]]))
            key.append((colour, label if key else f"b = {label}"))
        worst = sorted(self._outliers, key=lambda k: -self._outliers[k])
        series.append(Series(self.volumes[worst], self._rms[worst], _SUSPECT, "rings"))
        notes = [(self.volumes[k], self._rms[k], str(self.volumes[k])) for k in worst[:3]]
        if worst:
            key.append((_SUSPECT, "stands out"))
        return Chart(
            "Residual of each volume", "volume, from 0", "RMS residual", series, key, notes
        )


def _mean(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if len(finite) else np.nan


def suspect_notices(fits: Sequence[Residuals]) -> list[str]:
    """Of the volumes of one scan that stand out for most of the models that used them.

    What only a few models miss is more likely their fault than the volume's.
    """
    votes = Counter(volume for fit in fits for volume in fit.suspects)
    ratios = {
        volume: min(fit.suspects[volume] for fit in fits if volume in fit.suspects)
        for volume, count in votes.items()
        if 2 * count > sum(volume in fit.volumes for fit in fits if fit.judges_volumes)
    }
    if not ratios:
        return []
    worst = sorted(ratios, key=lambda volume: -ratios[volume])
    names = [str(volume) for volume in sorted(worst[:_MOST_NAMED])]
    if len(worst) > _MOST_NAMED:
        names.append(counted(len(worst) - _MOST_NAMED, "other"))
    ratio = number(ratios[worst[0]], 2)
    if len(worst) == 1:
        finding = f"Volume {names[0]} (counting from 0) stands out: its residual is {ratio}"
    else:
        finding = (
            f"Volumes {listed(names)} (counting from 0) stand out, with residuals up to {ratio}"
        )
    return [
        warning(
            f"{finding} times the shell's median.",
            "Look in the scan for motion or signal dropout, and leave a spoilt volume out with "
            "--exclude.",
        )
    ]
