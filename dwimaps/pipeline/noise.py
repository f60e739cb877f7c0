"""A scan's noise floor and scatter, from what the user gave and what the scan shows."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.arrays import Array, as_number
from dwimaps.core.errors import InputError
from dwimaps.core.notice import Notice, warning
from dwimaps.core.option import AUTO
from dwimaps.estimators.samples import NoiseLevel
from dwimaps.numerics.rician import RAYLEIGH_MEAN, coils_for
from dwimaps.options.declared import Options
from dwimaps.preprocess.floor import WATER, FaintestSamples
from dwimaps.preprocess.noise import NoiseEstimate

# The scan's scatter over sigma, between which the scan's own takes over from sigma's.
_CLEARLY_SMALLER = (0.7, 0.85)
_FAR_LARGER = 2.0  # A given sigma or floor is doubted from this factor off the scan's.
# A denoiser leaves more noise in a shell's mean than the scatter of its baselines suggests.
_AFTER_DENOISING = 1.4
_SIGMA_ERROR = 1.15  # The floor of one coil may be this far above what an estimate of σ gives.
_SEVERAL_COILS = (1.3, 1.5)  # times the floor of one
# The most that denoising, and that interpolation alone, reduce the scatter by.
_DENOISING, _INTERPOLATION = 10.0, 3.0


class NoiseEvidence(NamedTuple):
    """All that is known of the noise of some voxels.

    Attributes:
        sigma: (voxels,) as given, or else as estimated.
        smoothing: the share of the scatter that our own smoothing leaves.
        floor: (voxels,) from `--noise-floor`.
        declared: "gaussian" or "rician", if the user said so.
        estimate: from the samples as they were before that smoothing, if they show it.
        faintest: of the samples as they are fitted.
        faintest_sigma: `sigma` where those lie, over its median.
    """

    sigma: Array
    is_sigma_given: bool
    smoothing: float
    floor: Array | None
    declared: str | None
    estimate: NoiseEstimate | None = None
    faintest: FaintestSamples | None = None
    faintest_sigma: float = 1.0

    @property
    def is_filtered(self) -> bool:
        """Whether the scatter may be less than the noise that set the floor."""
        found = self.estimate
        return found is not None and (found.is_denoised or found.is_interpolated)


def is_number(value: Any) -> bool:
    """Whether the noise is given as one value, and not as a map."""
    with suppress(TypeError, ValueError):
        return np.ndim(value) == 0 and float(value) is not None
    return False


def check_noise_values(options: Options) -> None:
    """Refuse a `--sigma` or `--noise-floor` that is one impossible number."""
    sigma, floor = options["sigma"], options["noise_floor"]
    for name, value in (("--sigma", sigma), ("--noise-floor", floor)):
        if isinstance(value, str) and value.lower() == AUTO:
            raise InputError(f"{name} takes a number or an image. Leave it out to have it found.")
    if is_number(sigma) and as_number(sigma, "--sigma") <= 0:
        raise InputError(f"--sigma must be positive, not {sigma}.")
    is_zero = is_number(floor) and as_number(floor, "--noise-floor", 0) == 0
    if is_zero and options["noise"] == "rician":
        raise InputError("--noise rician rules out a --noise-floor of 0. Leave out one of the two.")


def noise_as_given(known: NoiseEvidence) -> NoiseLevel:
    """For least squares: sigma sets the scatter, and the floor too unless that is given."""
    floor = RAYLEIGH_MEAN * known.sigma if known.floor is None else known.floor
    scatter = known.sigma * known.smoothing
    return NoiseLevel(known.sigma, floor, scatter, None, _coils(known, floor))


def noise_as_shown(known: NoiseEvidence) -> tuple[NoiseLevel, str, str]:
    """For the posterior, with a phrase each on where the floor and the scatter come from."""
    share, of_scatter = _scatter_share(known)
    floor, of_floor, highest = _floor(known)
    scatter = known.sigma * share * known.smoothing
    return (
        NoiseLevel(known.sigma, floor, scatter, highest, _coils(known, floor)),
        of_floor,
        of_scatter,
    )


def low_sigma_warnings(known: NoiseEvidence) -> list[Notice]:
    """Nothing that is done to a scan raises its scatter, so a given sigma cannot be far lower."""
    found, sigma = known.estimate, float(np.median(known.sigma))
    if not (known.is_sigma_given and found and found.is_precise):
        return []
    if found.sigma <= _FAR_LARGER * sigma:
        return []
    return [
        warning(
            f"Sigma is given as {sigma:.4g}, but the scan scatters by {found.sigma:.4g}.",
            "Check that --sigma is this scan's, in the image's unit, or leave it out.",
            "With too low a sigma the posterior takes noise for tissue, and its sd is too small.",
        )
    ]


def high_floor_warnings(known: NoiseEvidence) -> list[Notice]:
    """No samples' mean can lie far below the floor."""
    if known.floor is None or known.faintest is None:
        return []
    floor, faintest = float(np.median(known.floor)), known.faintest
    if floor <= _FAR_LARGER * max(faintest.mean, 0):
        return []
    return [
        warning(
            f"The noise floor is given as {floor:.4g}, but the mean of {faintest.place} is "
            f"{faintest.mean:.4g}.",
            "Check that --noise-floor is this scan's, in the image's unit, or leave it out.",
            "With too high a floor, signal is taken for noise, and f reads low.",
        )
    ]


def _scatter_share(known: NoiseEvidence) -> tuple[float, str]:
    """The scatter over sigma."""
    found, source = known.estimate, "from sigma"
    share = 1.0
    if found is not None and found.is_precise:
        share = (
            found.sigma * (_AFTER_DENOISING if found.is_denoised else 1) / np.median(known.sigma)
        )
        if known.is_sigma_given:
            # No step, so that the maps vary smoothly with sigma.
            share += (1 - share) * np.interp(share, _CLEARLY_SMALLER, (0, 1))
        if abs(share - 1) > 1e-6:
            source = "as the scan shows it" + ", which looks denoised" * found.is_denoised
    return float(share), source + ", after --smooth" * (known.smoothing < 1)


def _floor(known: NoiseEvidence) -> tuple[Array, str, Array | None]:
    """The floor, its source, and how high it may be if that is in doubt."""
    faintest, of_sigma = known.faintest, RAYLEIGH_MEAN * known.sigma
    if known.floor is not None:
        return known.floor, "as given", None
    if known.declared == "gaussian":
        return 0 * of_sigma, "for --noise gaussian", None
    if faintest is not None and faintest.is_real_valued and known.declared is None:
        return 0 * of_sigma, "as the scan is real-valued", None
    if faintest is None or faintest.is_real_valued or faintest.mean <= 0:
        return of_sigma, "1.253 sigma", _highest_floor(known, np.inf)
    # All of these are over the floor that sigma gives.
    ratio = faintest.mean / float(np.median(of_sigma))
    # A denoiser's map is too low among samples at the floor, so a dip there is not trusted.
    lowest, ceiling = ratio / max(known.faintest_sigma, 1), ratio / known.faintest_sigma
    shown, otherwise = np.clip(1, lowest, ceiling), min(_SIGMA_ERROR * ceiling, 1)
    belief = _belief_in_floor(known, faintest, ratio)
    floor = of_sigma * (otherwise + belief * (shown - otherwise))
    if belief == 1:
        return floor, f"from {faintest.place}", None
    if otherwise < 1:
        return floor, f"at most, by {faintest.place}", None
    source = f"partly from {faintest.place}" if belief else "1.253 sigma"
    return floor, source, _highest_floor(known, ceiling)


def _highest_floor(known: NoiseEvidence, ceiling: float) -> Array | None:
    """Where the scatter may have been reduced. It is at most `ceiling` times sigma's floor."""
    if known.estimate is None or not known.is_filtered or known.is_sigma_given:
        return None
    most = _DENOISING if known.estimate.is_denoised else _INTERPOLATION
    return RAYLEIGH_MEAN * known.sigma * np.clip(ceiling, 1, most)


def _belief_in_floor(known: NoiseEvidence, faintest: FaintestSamples, ratio: float) -> float:
    """From 0 to 1: that the faintest samples, `ratio` times sigma's floor, have no signal left.

    Along fibres some nearly always is, so there a sigma that can be trusted counts for more.
    """
    if faintest.place == WATER:
        is_expected = known.is_filtered or ratio < _SIGMA_ERROR
        return faintest.levelness * (1 if is_expected else faintest.quietness)
    if known.is_filtered:
        return 0.0 if known.is_sigma_given else faintest.levelness
    return faintest.levelness * faintest.quietness * float(np.interp(ratio, _SEVERAL_COILS, (0, 1)))


def _coils(known: NoiseEvidence, floor: Array) -> float:
    """A floor above that of one channel's σ comes from summing several."""
    if known.is_filtered and not known.is_sigma_given:
        return 1.0
    return coils_for(float(np.median(floor / known.sigma)) / _SIGMA_ERROR)
