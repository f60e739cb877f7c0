"""From a scan to the (voxels × volumes) table that models are fitted to."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np

from dwimaps.core.acquisition import Acquisition, least_weighted
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid, to_image, to_rows
from dwimaps.core.notice import note
from dwimaps.core.option import AUTO, ImplicitDefault, flag
from dwimaps.core.progress import announce
from dwimaps.core.scan import Scan
from dwimaps.estimators.driver import fit_table
from dwimaps.estimators.estimator import Estimator
from dwimaps.estimators.registry import prepare
from dwimaps.estimators.samples import NoiseLevel
from dwimaps.io.header import image_path
from dwimaps.io.nifti import read_on_grid
from dwimaps.io.views import with_volumes, within_mask
from dwimaps.models.dti import Dti
from dwimaps.models.model import Values
from dwimaps.models.settings import Settings
from dwimaps.options.declared import Options
from dwimaps.pipeline.gradient_deviation import read_gradient_maps
from dwimaps.pipeline.noise import (
    NoiseEvidence,
    check_noise_values,
    high_floor_warnings,
    is_number,
    low_sigma_warnings,
    noise_as_given,
    noise_as_shown,
)
from dwimaps.pipeline.reading import included_volumes, read_table
from dwimaps.pipeline.volumes import Volumes, scan_name_of
from dwimaps.preprocess.cleanup import scatter_after_smoothing
from dwimaps.preprocess.floor import faintest_samples
from dwimaps.preprocess.mask import automatic_mask
from dwimaps.preprocess.noise import NoiseEstimate, estimate_sigma
from dwimaps.quality.b_range import automatic_volumes, b_scale_of
from dwimaps.report.contents import Backdrop
from dwimaps.results.origin import samples_digest

_ANATOMY_VOLUMES = 3
_SCALE_VOXELS = 2000
_FLOOR_SAMPLES = 3_000_000
_MOST_NOISE_GAPS = 0.02  # of the mask. A denoiser's map is 0 or NaN where its patch was empty.


@dataclass(frozen=True, eq=False)
class _SomeColumns:
    """Stands in for some columns of a table, and copies only the rows that are asked for."""

    table: Array
    within: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.table), int(self.within.sum())

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: slice | Array) -> Array:
        return self.table[rows].compress(self.within, axis=1)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)


@dataclass(eq=False)
class Selection:
    """The chosen voxels and volumes of a scan.

    Attributes:
        scan: as acquired. The table holds its samples after any levelling and clean-up.
        mask, region: the voxels before and after the choice by FA and direction.
        table: (voxels of the region, volumes in use) float32.
        sigma: (voxels,) the noise as acquired, where it was given or has been asked for.
        is_sigma_given: whether it came from the user or the denoiser.
        floor: (voxels,) from `--noise-floor`.
        declared_noise: `--noise`, if it was given.
        of_mask: an even sample of the mask's rows and their sigma, where the region is smaller.
        is_denoised: whether we have denoised the table.
        scatter_ratio: the share of the noise's scatter that smoothing leaves.
        jobs: how many threads may estimate the noise.
        levelled: the scan in which the noise is estimated, where that is not `scan`.
        held: the same without its background, where that needs no file to be read again.
        gradient_maps: (voxels, 3, 3) what takes a nominal gradient to each voxel's true one.
        whole: the selection that this one takes some volumes of. Its table then gives only rows.
    """

    scan: Scan
    volumes: Volumes
    mask: Array
    region: Array
    table: Array
    sigma: Array | None = None
    notices: list[str] = field(default_factory=list)
    jobs: int | None = None
    scatter_ratio: float = 1.0
    levelled: Scan | None = None
    held: Scan | None = None
    gradient_maps: Array | None = None
    whole: "Selection | None" = None
    is_sigma_given: bool = False
    floor: Array | None = None
    declared_noise: str | None = None
    is_denoised: bool = False
    of_mask: tuple[Array, Array | None] | None = None

    @property
    def acquisition(self) -> Acquisition:
        """Of the volumes in use."""
        return self.volumes.acquisition

    def noise_for(self, estimator: Estimator) -> NoiseLevel | None:
        """As that estimator takes it, where `sigma` is known."""
        if self.sigma is None:
            return None
        if estimator.models_noise:
            noise, of_floor, of_scatter = self.noise_and_sources
            self.add_notices(
                note(
                    f"The noise floor is {np.median(noise.floor):.4g} ({of_floor}), and the "
                    f"scatter {np.median(noise.scatter):.4g} ({of_scatter}). --noise-floor sets "
                    "the floor."
                )
            )
            return noise
        return noise_as_given(self._evidence(from_scan=self.floor is not None))

    @cached_property
    def noise_and_sources(self) -> tuple[NoiseLevel, str, str]:
        """`noise_as_shown` by the scan itself. `sigma` must be known."""
        if self.whole is not None:
            return self.whole.noise_and_sources
        known, (samples, sigma) = self._evidence(from_scan=True), self.floor_sample()
        found = known.estimate
        scatter = found.sigma if found and found.is_precise else float(np.median(known.sigma))
        if self.floor is not None or self.declared_noise != "gaussian":
            faintest = faintest_samples(samples, self.acquisition, scatter * self.scatter_ratio)
            known = known._replace(faintest=faintest)
            if faintest is not None and sigma is not None:
                there = np.median(sigma[faintest.voxels]) / np.median(known.sigma)
                known = known._replace(faintest_sigma=float(there))
        self.add_notices(*low_sigma_warnings(known), *high_floor_warnings(known))
        return noise_as_shown(known)

    def _evidence(self, from_scan: bool) -> NoiseEvidence:
        assert self.sigma is not None
        known = NoiseEvidence(
            self.sigma, self.is_sigma_given, self.scatter_ratio, self.floor, self.declared_noise
        )
        with suppress(InputError):  # Where the scan does not show its noise, sigma stands for it.
            if from_scan:
                return known._replace(estimate=(self.whole or self)._before_smoothing())
        return known

    def _before_smoothing(self) -> NoiseEstimate:
        """The noise that the table holds, but for the known effect of our own smoothing."""
        if not self.is_denoised:
            return self.estimated_sigma
        scan, columns = (
            with_volumes(self.scan, self.volumes.indices),
            np.arange(len(self.acquisition)),
        )
        found = estimate_sigma(
            within_mask(scan, self.region, columns, self.table), self.region, self.jobs
        )
        return found._replace(sigma=found.sigma / self.scatter_ratio, is_denoised=True)

    def floor_sample(self) -> tuple[Array, Array | None]:
        """(rows, N) samples from all over the mask, and their (rows,) `sigma` if it is known."""
        if self.of_mask is not None:
            return self.of_mask
        rows = self.sample(_FLOOR_SAMPLES // len(self.acquisition))
        return self.table[rows], None if self.sigma is None else self.sigma[rows]

    def add_notices(self, *notices: str) -> None:
        """Tell the user now, and keep it for the record."""
        new = [notice for notice in notices if notice not in self.notices]
        announce(*new)
        self.notices += new

    def of_volumes(self, within: Array) -> "Selection":
        """For some (N,) of the volumes in use. The two share their samples and their notices."""
        if within.all():
            return self
        volumes = Volumes(self.volumes.indices[within], self.acquisition[within], [])
        table = cast(Array, _SomeColumns(self.table, within))
        return replace(self, volumes=volumes, table=table, whole=self)

    @cached_property
    def b_scale(self) -> float:
        """How many times as slow as living tissue this tissue is."""
        if self.whole is not None:
            return self.whole.b_scale
        return b_scale_of(self.table[self.sample(_SCALE_VOXELS)], self.acquisition)

    @cached_property
    def digest(self) -> str:
        """What tells this scan from another, whatever is selected of it."""
        return samples_digest(self.scan) if self.whole is None else self.whole.digest

    @cached_property
    def estimated_sigma(self) -> NoiseEstimate:
        """The noise and the method that found it."""
        if self.whole is not None:
            return self.whole.estimated_sigma
        if self.held is not None:
            with suppress(InputError):  # The background is only the last resort.
                return estimate_sigma(self.held, self.mask, self.jobs)
        return estimate_sigma(self.levelled or self.scan, self.mask, self.jobs)

    def sigma_if_known(self) -> float | None:
        """The typical voxel's noise, as given or estimated; None if the scan does not show it."""
        with suppress(InputError):
            return (
                self.estimated_sigma.sigma if self.sigma is None else float(np.median(self.sigma))
            )
        return None

    def require_sigma(self) -> None:
        """Estimate the noise, unless it is known."""
        if self.sigma is None:
            sigma, method = self.estimated_sigma[:2]
            self.sigma = np.full(len(self.table), sigma)
            self.add_notices(
                note(f"The noise's sigma is {sigma:.4g}, estimated from {method}. --sigma sets it.")
            )

    def sample(self, count: int) -> Array:
        """The indices of at most `count` rows, evenly spread."""
        return np.unique(np.linspace(0, len(self.table) - 1, count).astype(int))

    def backdrop(self) -> Backdrop:
        """The anatomy and the masks, for the report."""
        lowest = self.volumes.indices[least_weighted(self.acquisition)]
        with np.errstate(invalid="ignore", over="ignore"):
            anatomy = np.mean(list(self.scan._source.volumes(lowest[:_ANATOMY_VOLUMES])), axis=0)
        return Backdrop(anatomy, self.scan.affine, self.mask, self.region)


def select(
    scan: Scan, volumes: Volumes, options: Options, work_folder: Path | None = None
) -> Selection:
    """Mask, clean and read the scan, and choose a region. Denoising can resume in `work_folder`."""
    check_noise_values(options)
    notices = [*scan.notices, *volumes.notices]
    announce(*notices)
    wants_region = options["fa_min"] is not None or options["direction"] is not None
    if wants_region and (reason := Dti().lacks(volumes.acquisition, Settings())):
        raise InputError(
            f"{scan_name_of(scan)}: choosing voxels by FA or direction takes a tensor, "
            f"which {reason}.\n"
            "Make the region from another scan with `dwimaps roi`, and give it as --mask."
        )
    grid, said = scan._source.grid, list[str]()
    mask = _choose_mask(scan, options, said)
    sigma, floor = (
        _given_noise(name, grid, options, mask, said) for name in ("sigma", "noise_floor")
    )
    gradient_maps = None
    if options["grad_dev"] is not None:
        gradient_maps = read_gradient_maps(options["grad_dev"], grid, mask, said)
    announce(*said)
    reading = read_table(scan, mask, volumes, options, work_folder)
    if sigma is None and reading.noise_map is not None:
        sigma = to_rows(reading.noise_map, mask).astype(np.float64)
    selection = Selection(
        scan,
        volumes,
        mask,
        mask,
        reading.table,
        sigma,
        [*notices, *said, *reading.notices],
        options["jobs"],
        scatter_after_smoothing(grid, options["smooth"]),
        reading.levelled,
        reading.held,
        gradient_maps,
        is_sigma_given=sigma is not None,
        floor=floor,
        declared_noise=None if isinstance(options["noise"], ImplicitDefault) else options["noise"],
        is_denoised=options["denoise"],
    )
    if wants_region:
        _keep_region(selection, options)
    return selection


def fit_tensor(table: Array, acquisition: Acquisition, jobs: int | None) -> Values:
    """(voxels, …) maps of dti from a (voxels, N) table, for choosing and checking."""
    estimator = prepare(Dti(), acquisition, Settings())
    return fit_table([estimator], table, None, jobs)[0]


def _choose_mask(scan: Scan, options: Options, notices: list[str]) -> Array:
    given = options["mask"]
    if given is None or (isinstance(given, str) and given == "none"):
        return np.ones(scan.shape, bool)
    if isinstance(given, str) and given == AUTO:
        mask, said = automatic_mask(with_volumes(scan, included_volumes(scan, options)))
        notices += said
        return mask
    grid = scan._source.grid
    values = read_on_grid(given, grid, "mask", resample=options["resample"], notices=notices)
    mask = np.asarray((values != 0) & ~np.isnan(values))
    if not mask.any():
        named = f" {path}" if (path := image_path(given)) else ""
        raise InputError(
            f"The mask{named} is empty: it is 0 everywhere. Use another, or --mask auto."
        )
    return mask


def _given_noise(
    name: str, grid: Grid, options: Options, mask: Array, notices: list[str]
) -> Array | None:
    """(voxels,) the value or the map of "sigma" or "noise_floor", if the options have it."""
    given: Any = options.get(name)
    if given is None:
        return None
    if is_number(given):
        return np.full(int(mask.sum()), float(given))
    role = f"{name.replace('_', ' ')} map"
    image = read_on_grid(given, grid, role, resample=options["resample"], notices=notices)
    values = to_rows(image, mask).astype(np.float64)
    is_floor = name == "noise_floor"
    may_be_zero = is_floor and options["noise"] != "rician"
    valid = np.isfinite(values) & ((values >= 0) if may_be_zero else (values > 0))
    gaps = ~valid & (np.isnan(values) | (values == 0))
    if 0 < gaps.mean() <= _MOST_NOISE_GAPS:
        values[gaps], valid = np.median(values[valid]), valid | gaps
        notices.append(
            note(
                f"The {role} has no value in {gaps.sum():,} of the mask's {len(values):,} voxels, "
                "which take its median."
            )
        )
    if not valid.all():
        named = f" {path}" if (path := image_path(given)) else ""
        wanted = "0 or more" if may_be_zero else "a positive number"
        reason = " --noise rician rules out a floor of 0." if is_floor and not may_be_zero else ""
        raise InputError(
            f"{flag(name)}{named} is not {wanted} in {np.sum(~valid)} of the mask's {len(values)} "
            f"voxels. Give one value instead, or a mask that the map covers.{reason}"
        )
    return values


def _keep_region(selection: Selection, options: Options) -> None:
    judged = selection
    if options["b_max"] == AUTO:
        within = automatic_volumes(Dti(), selection.acquisition, Settings(), selection.b_scale)
        judged = selection.of_volumes(within)
    tensor = fit_tensor(judged.table, judged.acquisition, options["jobs"])
    kept = tensor["FA"] >= (options["fa_min"] or 0.0)
    if not kept.any():
        raise InputError(
            f"{scan_name_of(selection.scan)}: the region is empty, as no voxel of the mask reaches "
            f"--fa-min {options['fa_min'] or 0:g}; the highest FA is "
            f"{np.nan_to_num(tensor['FA']).max():.2f}. Lower it."
        )
    if options["direction"] is not None and options["max_angle"] is not None:
        angles = np.degrees(np.arccos(np.minimum(np.abs(tensor["V1"] @ options["direction"]), 1)))
        nearest = angles[kept].min()
        if nearest > options["max_angle"]:
            raise InputError(
                f"{scan_name_of(selection.scan)}: the region is empty, as none of the {kept.sum()} "
                f"voxels lies within --max-angle {options['max_angle']:g} of --direction; the "
                f"nearest is {nearest:.1f}° off. Widen the angle."
            )
        kept &= angles <= options["max_angle"]
    selection.region, selection.of_mask = to_image(kept, selection.mask), selection.floor_sample()
    selection.table = selection.table[kept]
    selection.sigma = None if selection.sigma is None else selection.sigma[kept]
    selection.floor = None if selection.floor is None else selection.floor[kept]
    if selection.gradient_maps is not None:
        selection.gradient_maps = selection.gradient_maps[kept]
    selection.add_notices(
        note(f"The region holds {kept.sum():,} of the mask's {len(kept):,} voxels.")
    )
