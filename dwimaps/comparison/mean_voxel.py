"""A region's mean signal, as one voxel."""

from collections.abc import Sequence

import numpy as np

from dwimaps.core.notice import note, warning
from dwimaps.core.scan import Scan
from dwimaps.estimators.estimator import Estimator
from dwimaps.models.requirements import spans
from dwimaps.numerics.rician import RAYLEIGH_MEAN, without_floor
from dwimaps.options.declared import Options
from dwimaps.pipeline.selection import Selection, fit_tensor

_LARGEST_SPREAD = 25.0  # degrees
_ROWS_AT_ONCE = 4096


def mean_voxel(
    selection: Selection, estimators: Sequence[Estimator], options: Options
) -> Selection:
    """A selection of one voxel that holds the region's mean, and the noise of that mean."""
    table = selection.table
    totals, counts = np.zeros(table.shape[1]), np.zeros(table.shape[1])
    for part in (
        table[start : start + _ROWS_AT_ONCE] for start in range(0, len(table), _ROWS_AT_ONCE)
    ):
        finite = np.isfinite(part)
        totals += np.where(finite, part, 0).sum(axis=0, dtype=np.float64)
        counts += finite.sum(axis=0)
    signal = totals / np.where(counts > 0, counts, np.nan)
    if options["noise"] == "rician" or any(
        estimator.settings.knows_sigma for estimator in estimators
    ):
        selection.require_sigma()
    if options["noise"] == "rician" and selection.sigma is not None:
        noise = selection.noise_for(estimators[0])
        assert noise is not None
        typical = noise._replace(floor=np.median(noise.floor, keepdims=True))
        signal = without_floor(typical.as_one_coil(signal[None])[0], typical.floor / RAYLEIGH_MEAN)
        selection.add_notices(
            note("The Rician noise floor was taken out of the region's mean signal.")
        )
    selection.add_notices(*_spread_notices(selection, estimators, options["jobs"]))
    one = np.ones(1, bool)
    scan = Scan(np.zeros((1, len(selection.scan.acquisition))), selection.scan.acquisition)
    sigma = selection.sigma_if_known()
    of_mean = None if sigma is None else np.array([sigma / np.sqrt(len(table))])
    samples = signal[None].astype(np.float32)
    return Selection(scan, selection.volumes, one, one, samples, of_mean, selection.notices)


def _spread_notices(
    selection: Selection, estimators: Sequence[Estimator], jobs: int | None
) -> list[str]:
    if not spans(selection.acquisition, 2) or not any(
        f.model.requirements.tensor_rank for f in estimators
    ):
        return []
    axes = fit_tensor(selection.table[selection.sample(2000)], selection.acquisition, jobs)["V1"]
    axes = axes[np.isfinite(axes).all(axis=1)].astype(np.float64)
    aligned = np.linalg.eigvalsh(axes.T @ axes)[-1] / len(axes) if len(axes) else 1.0
    spread = np.degrees(np.arccos(np.sqrt(min(aligned, 1.0))))
    if spread <= _LARGEST_SPREAD:
        return []
    return [
        warning(
            f"The region's fibres spread by {spread:.0f}° about their mean axis, but the models "
            "assume one axis.",
            "Narrow the region with --fa-min, --direction and --max-angle.",
        )
    ]
