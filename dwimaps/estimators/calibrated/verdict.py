"""A calibration's error, in words."""

from collections.abc import Mapping
from typing import Any

from dwimaps.core.notice import note, warning

_FEW_PACKS = 200
_VERDICTS = {
    "informative": None,
    "weak": "At this noise the protocol carries little information on exchange, so WXR is drawn "
    "strongly towards the mean of the training packs. Compare regions, not voxels.",
    "none": "At this noise the protocol carries no usable information on exchange: WXR is hardly "
    "better than a guess, so do not read it as a measurement. Higher b, several Δ and a higher SNR "
    "would help.",
}


def describe_error(summary: Mapping[str, Any]) -> list[str]:
    """The held-out error, and a warning where it is near that of guessing."""
    error = summary["error"]
    measured = (
        f"On simulated packs that it was not trained on, WXR at Δ = {summary['big_delta']:g} ms is "
        f"off by {error['rmse']:.3f} (root mean square) in one voxel. Always guessing the mean is "
        f"off by {error['rmse_of_guessing']:.3f}."
    )
    caution = _VERDICTS[error["verdict"]]
    if caution and summary["substrates"] < _FEW_PACKS:
        caution += f" The cause may also be that only {summary['substrates']} packs were simulated."
    return [note(measured), warning(caution)] if caution else [note(measured)]
