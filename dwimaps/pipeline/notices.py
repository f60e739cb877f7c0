"""What a user must know before trusting a model's maps from this scan."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from dwimaps.core.acquisition import (
    Acquisition,
    echo_groups,
    least_weighted,
    pulse_timings,
    table_frame,
    timing_notices,
)
from dwimaps.core.bare_notices import as_notice
from dwimaps.core.errors import InputError
from dwimaps.core.grid import flat_indices, to_image
from dwimaps.core.notice import note, warning
from dwimaps.core.progress import announce
from dwimaps.estimators.estimator import Estimator
from dwimaps.io.frames import is_usable, table_to_world
from dwimaps.models.model import Model
from dwimaps.models.requirements import b_value_count, spans
from dwimaps.models.settings import Settings
from dwimaps.options.declared import Options
from dwimaps.pipeline.choice import settings_from
from dwimaps.pipeline.reading import series_labels
from dwimaps.pipeline.selection import Selection, fit_tensor
from dwimaps.preprocess.neighbours import slice_numbers
from dwimaps.quality.b_range import looks_fixed
from dwimaps.quality.grades import ONE_BUNDLE_FA, grades_of
from dwimaps.quality.orientation import Orientation, check_orientation
from dwimaps.quality.precision import (
    LARGEST_RADIUS,
    TYPICAL_RADIUS,
    Noise,
    cramer_rao_bounds,
    smallest_radius,
)
from dwimaps.quality.validity import TissueSlowness, validity_notices
from dwimaps.quality.volumes import volume_notices
from dwimaps.results.record import FitRecord

RADIUS = "R"
_ASSUMED_SNR = 30.0
_SAMPLED_VOXELS = 2000
_ORIENTATION_VOXELS = 150_000
_ROWS_AT_ONCE = 8192


def faulty_volume_notices(selection: Selection, options: Options) -> list[str]:
    """On a step in gain, a drift, and volumes and slices that look dropped."""
    numbers = selection.volumes.indices
    return volume_notices(
        selection.table,
        selection.acquisition,
        numbers,
        series_labels(selection.scan)[numbers],
        slice_numbers(selection.scan._source.grid, selection.region),
        gain=options["gain"],
        drift=options["drift"],
        robust=options["robust"],
    )


def add_orientation_notices(
    estimators: Sequence[Estimator], selection: Selection, options: Options
) -> None:
    """Warn the models that use directions where a file's table has its axes wrong."""
    directed = [estimator for estimator in estimators if estimator.model.requirements.tensor_rank]
    if directed and selection.scan._source.path is not None:
        wrong = orientation_notices(judge_orientation(selection, options))
        for estimator in directed:
            estimator.notices += wrong


def add_notices(estimators: Sequence[Estimator], selection: Selection, options: Options) -> None:
    """Add to each estimator's notices, and to the selection's those that concern every model."""
    if any(estimator.settings.is_rician for estimator in estimators):
        selection.add_notices(*_negative_samples(selection))
    ill_conditioned = [
        f for f in estimators if _fits_radius(f.model, f.settings) or f.model.ill_conditioned
    ]
    noise, assumption = _noise_or_assumption(selection) if ill_conditioned else (None, "")
    radius_notice, slowness = None, slowness_of(selection)
    for estimator in estimators:
        estimator.notices += protocol_notices(
            estimator.model,
            estimator.acquisition[estimator.volumes],
            estimator.settings,
            slowness,
        )
        if names := ", ".join(name for name in estimator.undetermined if name in estimator.maps):
            estimator.notices.append(
                note(f"This scan does not determine {names}, so NaN is written there.")
            )
        if noise is not None and _fits_radius(estimator.model, estimator.settings):
            if radius_notice is None:
                smallest = smallest_radius(estimator.acquisition, settings_from(options), noise)
                radius_notice = radius_notices(smallest, noise.snr, assumption)
            estimator.notices += radius_notice
        if noise is not None and estimator.fitted_to:
            estimator.notices += _conditioning_notices(estimator, noise, assumption)


def slowness_of(selection: Selection) -> TissueSlowness:
    """How slowly its tissue diffuses, judged by all the volumes in use."""
    whole = selection.whole or selection
    samples = whole.table[whole.sample(_SAMPLED_VOXELS)]
    return TissueSlowness(selection.b_scale, looks_fixed(samples, whole.acquisition))


def add_grades(
    record: FitRecord, estimator: Estimator, selection: Selection, options: Options
) -> None:
    """Say of each parameter's map whether this scan measures it."""
    noise, assumption = _noise_or_assumption(selection)
    if noise is not None:
        record["grading"] = {"snr": float(f"{noise.snr:.4g}"), "snr_is_assumed": bool(assumption)}
    errors = record.get("training", {}).get("errors", {})
    grades = grades_of(estimator, errors, noise, (options["fa_min"] or 0) >= ONE_BUNDLE_FA)
    for name, grade in grades.items():
        record["maps"][name]["trust"] = grade.trust
        if grade.explained is not None:
            record["maps"][name]["explained"] = grade.explained


def announce_notices(by_model: Mapping[str, Sequence[str]]) -> None:
    """Say each notice once, after the names of the models that it concerns."""
    concerned: dict[str, list[str]] = {}
    for name, notices in by_model.items():
        for notice in notices:
            concerned.setdefault(notice, []).append(name)
    for notice, names in concerned.items():
        announce(as_notice(notice).reworded(f"{', '.join(names)}: {notice}"))


def _free(model: Model, settings: Settings) -> set[str]:
    return {p.name for p in model.parameters if not p.constant} - settings.fix.keys()


def _fits_radius(model: Model, settings: Settings) -> bool:
    return model.measures_axon_radius and RADIUS not in settings.fix


def protocol_notices(
    model: Model, acquisition: Acquisition, settings: Settings, slowness: TissueSlowness
) -> list[str]:
    """What follows from the gradient table, in tissue of this slowness."""
    notices = list(timing_notices(acquisition)) if model.requirements.diffusion_times else []
    notices += validity_notices(model, acquisition, settings, slowness)
    free = _free(model, settings)
    if "f" in free and len(free) > 3 and b_value_count(acquisition) < 3:
        notices.append(
            warning("With a single shell, f and the diffusivities trade off and are unreliable.")
        )
    if _fits_radius(model, settings) and "d_par" in free and _all_across(acquisition, settings):
        notices.append(
            warning(
                "No gradient runs along the fibres, so d_par is seen only through the cylinder "
                "and trades off against R.",
                "Hold it with --fix d_par=VALUE: about 1.7 in living tissue, and 0.6 or less in "
                "fixed.",
            )
        )
    has_twin = settings.method != "posterior" and len(pulse_timings(acquisition)) == 1
    if _fits_radius(model, settings) and has_twin:
        notices.append(
            note(
                "The scan has one pulse timing (δ, Δ), at which a cylinder looks like any "
                "Gaussian compartment, so R is only weakly determined. Of two equal fits, the "
                "one with less diffusion across the axons inside than outside is returned."
            )
        )
    return notices


def _all_across(acquisition: Acquisition, settings: Settings) -> bool:
    if settings.direction is None or acquisition.bvecs is None:
        return False
    return bool(np.abs(acquisition.bvecs[~acquisition.baselines] @ settings.direction).max() < 0.2)


def radius_notices(smallest: float | None, snr: float, assumption: str = "") -> list[str]:
    """A warning where typical axons are too thin for this scan."""
    if smallest is None or smallest <= TYPICAL_RADIUS:
        return []
    limit = (
        f"radii under {smallest:.1f} µm"
        if np.isfinite(smallest)
        else f"any radius up to {LARGEST_RADIUS:g} µm"
    )
    return [
        note(
            f"A radius of {TYPICAL_RADIUS:g} µm cannot be resolved: at SNR {snr:.0f}{assumption} "
            f"this scan cannot tell {limit} from zero in one voxel. Do not read R as an axon "
            "radius, unless the axons are known to be wider than that."
        )
    ]


def _conditioning_notices(estimator: Estimator, noise: Noise, assumption: str) -> list[str]:
    names = sorted(
        _free(estimator.model, estimator.settings) & set(estimator.model.ill_conditioned)
    )
    bounds = (
        cramer_rao_bounds(estimator.model, estimator.acquisition, estimator.settings, noise)
        if names
        else {}
    )
    return [
        note(
            f"At SNR {noise.snr:.0f}{assumption} one voxel's {name} is poorly determined: a "
            f"typical {bounds[name][0]:.2g} is uncertain by {bounds[name][1]:.2g} or more. "
            "Average a region."
        )
        for name in names
        if bounds[name][1] > bounds[name][0] / 2
    ]


def measured_noise(selection: Selection, snr: float | None = None) -> Noise:
    """The SNR of the median voxel's baseline, unless given, and how its signal falls with TE."""
    acquisition, rows = selection.acquisition, selection.sample(_SAMPLED_VOXELS)
    groups = echo_groups(acquisition)
    lowest = least_weighted(acquisition)
    levels = []
    for group in range(groups.max() + 1):
        samples = selection.table[rows][:, lowest & (groups == group)]
        usable = samples[np.isfinite(samples) & (samples > 0)]
        levels.append(float(np.median(usable)) if len(usable) else np.nan)
    if np.isnan(levels).any():
        raise InputError("The mask holds no positive baseline signal. Check the mask.")
    if snr is None:
        sigma = (
            selection.estimated_sigma.sigma
            if selection.sigma is None
            else np.median(selection.sigma)
        )
        snr = float(levels[0] / (sigma * selection.scatter_ratio))
    return Noise(snr, (np.array(levels) / levels[0])[groups], selection.b_scale)


def _noise_or_assumption(selection: Selection) -> tuple[Noise | None, str]:
    with suppress(InputError):
        return measured_noise(selection), ""
    with suppress(InputError):
        return measured_noise(selection, _ASSUMED_SNR), " (assumed; give --sigma)"
    return None, ""


def _negative_samples(selection: Selection) -> list[str]:
    starts = range(0, len(selection.table), _ROWS_AT_ONCE)
    voxels = sum(
        int((selection.table[k : k + _ROWS_AT_ONCE] < 0).any(axis=1).sum()) for k in starts
    )
    if not voxels:
        return []
    return [
        warning(
            f"{voxels:,} voxels have negative samples, which Rician noise cannot make; the data "
            "was probably interpolated or filtered. Those samples are left out and the voxels "
            "flagged."
        )
    ]


def judge_orientation(selection: Selection, options: Options) -> Orientation:
    """Whether the gradient table's axes make the fibres run on from voxel to voxel."""
    affine, shape = selection.scan.affine, selection.scan.shape
    # A region chosen by direction was chosen with the table in question, and is too thin to judge.
    whole = selection.region is selection.mask
    if (
        affine is None
        or len(shape) != 3
        or not (whole and is_usable(affine) and spans(selection.acquisition, 2))
    ):
        return Orientation("unknown", None, np.eye(3), 0.0)
    first = max(0, (len(selection.table) - _ORIENTATION_VOXELS) // 2)
    middle = slice(first, first + _ORIENTATION_VOXELS)
    slab = np.zeros(selection.mask.size, bool)
    slab[flat_indices(selection.mask)[middle]] = True
    slab = slab.reshape(shape, order="F")
    tensor = fit_tensor(selection.table[middle], selection.acquisition, options["jobs"])
    to_world = table_to_world(affine, table_frame(selection.acquisition))
    return check_orientation(
        to_image(tensor["V1"], slab), to_image(tensor["FA"], slab), slab, affine, to_world
    )


def orientation_notices(orientation: Orientation) -> list[str]:
    """A warning where the table's axes are flipped or swapped."""
    if orientation.verdict != "wrong":
        return []
    return [
        warning(
            "The gradient table's axes look flipped or swapped, which makes every direction wrong.",
            f"Fibres are more coherent if you {orientation.fix}.",
        )
    ]
