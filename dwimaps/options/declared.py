"""Every option, declared once. See `core/option.py` for what is derived from a declaration.

The command line imports this for its help, so it must import nothing slow.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Annotated, Any, TypedDict, TypeVar, cast

from dwimaps.core.errors import InputError
from dwimaps.core.option import (
    AUTO,
    ImplicitDefault,
    Option,
    Parser,
    choice,
    count,
    number,
    options_in,
    parsed,
    switch,
)

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage
    from numpy.typing import ArrayLike
else:
    SpatialImage = TypeVar("SpatialImage")
    ArrayLike = TypeVar("ArrayLike")

File = str | os.PathLike[str]
Files = File | Sequence[File | None]
Range = tuple[float, float] | float | str
DEFAULT_MAX_ANGLE = 15.0


def _parser(function: str) -> Parser:
    """That function of `values`, which is imported only when there is a value to check."""
    return lambda *given: getattr(import_module("dwimaps.options.values"), function)(*given)


def _for_each_series(option: Option) -> Option:
    """The option, taking also a list of its values."""

    def parse(value: Any, name: str) -> Any:
        if isinstance(value, list | tuple):
            return [parse(item, name) for item in value]
        return value if value is None or option.parse is None else option.parse(value, name)

    return replace(option, parse=parse)


class TableOptions(TypedDict, total=False):
    """Where the gradient table is, and how to read it. They are the keywords of `load`.

    With several series, each takes one value for all or one for each.
    """

    bval: Annotated[
        Files | None,
        Option(
            "FSL b-values in s/mm². By default, tables are found beside the image. With several "
            "series, this and the other table options take one value for all, or one for each.",
            "FILE",
        ),
    ]
    bvec: Annotated[Files | None, Option("FSL gradient vectors.", "FILE")]
    bshape: Annotated[
        Files | ArrayLike | None,
        Option(
            "Each volume's b-tensor shape: 1 linear, 0 spherical, -0.5 planar, or between. By "
            "default NAME.bshape beside the image, and without that linear.",
            "FILE|VALUE",
        ),
    ]
    scheme: Annotated[Files | None, Option("A Camino scheme, instead of bval and bvec.", "FILE")]
    grad: Annotated[Files | None, Option("An MRtrix table, instead of bval and bvec.", "FILE")]
    sidecar: Annotated[
        File | Mapping[str, Any] | Sequence[File | Mapping[str, Any] | None] | None,
        Option("A JSON file with SmallDelta, BigDelta and EchoTime in seconds.", "FILE"),
    ]
    bvec_frame: Annotated[
        str | Sequence[str | None] | None,
        _for_each_series(
            choice("The vectors' axes. By default, the format's own.", "fsl", "voxel", "world")
        ),
    ]
    bvec_length: Annotated[
        str | Sequence[str | None] | None,
        _for_each_series(
            choice("What to do with vectors far from unit length.", "normalize", "scale-b")
        ),
    ]
    small_delta: Annotated[
        ArrayLike | None, Option("The pulse length δ in ms.", "MS", typed_as=float)
    ]
    big_delta: Annotated[
        ArrayLike | None, Option("The pulse separation Δ in ms.", "MS", typed_as=float)
    ]


class VolumeOptions(TypedDict, total=False):
    """Which volumes to use."""

    b_max: Annotated[
        float | str | None,
        Option(
            "Use only volumes up to this b, in s/mm². With auto, the default of a fit that names "
            "no model, each model takes those for which it holds.",
            "B|auto",
            _parser("b_max"),
        ),
    ]
    exclude: Annotated[
        str | int | Sequence[int] | None,
        Option(
            "Leave out these volumes, counted from 0, such as 3,17-20.", "N,N-N", _parser("volumes")
        ),
    ]
    baseline_b: Annotated[
        float | None,
        number(
            "Take every volume up to this b, in s/mm², as a baseline too. The fit keeps its b.",
            "B",
            0,
            1e6,
        ),
    ]
    diffusion_time: Annotated[
        float | tuple[float, float] | str | None,
        Option(
            "Use only the baselines and the volumes of this Δ, or δ/Δ, in ms.",
            "MS",
            _parser("timing"),
        ),
    ]


class GainOptions(TypedDict, total=False):
    """How whole volumes are scaled, judged by the baselines."""

    gain: Annotated[
        str,
        choice(
            "auto, the default, levels joined series by their baselines, and warns of a step "
            "within a file; level mends that too; keep changes nothing.",
            AUTO,
            "level",
            "keep",
            default=AUTO,
        ),
    ]
    drift: Annotated[
        bool, switch("Correct a gradual change of the signal, from baselines through the scan.")
    ]


class NonLinearityOptions(TypedDict, total=False):
    """How each voxel's gradients differ from the table's."""

    grad_dev: Annotated[
        File | SpatialImage | ArrayLike | None,
        Option("Correct for the gradients' non-linearity: nine volumes, as in HCP.", "FILE"),
    ]


class MaskOptions(TypedDict, total=False):
    """Which voxels hold tissue."""

    mask: Annotated[
        File | SpatialImage | ArrayLike | None,
        Option("A mask image, or auto, or none. On the command line, auto by default.", "FILE"),
    ]
    resample: Annotated[
        bool,
        switch("Bring a mask or a map of the noise from another grid, through the affines alone."),
    ]


class AnisotropyOptions(TypedDict, total=False):
    """Which voxels of the mask to keep, by their FA."""

    fa_min: Annotated[float | None, number("Keep only voxels of at least this FA.", "FA", 0, 1)]


class RegionOptions(AnisotropyOptions, total=False):
    """Which voxels of the mask to keep, by their tensor."""

    direction: Annotated[
        str | ArrayLike | None,
        Option(
            "Keep only fibres near x, y, z or X,Y,Z; x is left–right.", "AXIS", _parser("vector")
        ),
    ]
    max_angle: Annotated[
        float | None, number("How near to that direction, in degrees; 15 by default.", "DEG", 0, 90)
    ]


class FixOptions(TypedDict, total=False):
    """What is known of the tissue."""

    fix: Annotated[
        Mapping[str, Any] | Sequence[str] | None,
        Option(
            "Hold a parameter, a constant or the direction, such as d_par=1.7. Repeatable.",
            "NAME=VALUE",
            _parser("fixed"),
            list[str],
        ),
    ]


class MethodOptions(TypedDict, total=False):
    """The arrangement of fibres and the estimator, which combine freely with the model."""

    fibres: Annotated[
        str | None,
        choice(
            "one is a single straight bundle. any is every mix of crossing and fanning bundles, "
            "and makes the posterior the default. `dwimaps models MODEL` gives a model's own.",
            "one",
            "any",
        ),
    ]
    method: Annotated[
        str | None,
        Option(
            "The estimator, such as least-squares or posterior. `dwimaps models MODEL` lists a "
            "model's, with the default first.",
            "NAME",
        ),
    ]
    tissue: Annotated[
        str | None,
        choice(
            "Sets the constants, such as free water's diffusivity, and the posterior's priors; "
            "living by default.",
            "living",
            "fixed",
        ),
    ]


class PriorOptions(MethodOptions, FixOptions, total=False):
    """All that shapes a posterior's training."""

    bounds: Annotated[
        Mapping[str, tuple[float, float]] | Sequence[str] | None,
        Option(
            "Change a parameter's bounds or prior range, such as R=0:10. Repeatable.",
            "NAME=LO:HI",
            _parser("bounds"),
            list[str],
        ),
    ]


class ModelOptions(PriorOptions, total=False):
    """How a model is fitted. All but `fibres` are fields of `models.settings.Settings`."""

    robust: Annotated[
        bool, switch("Find and leave out outlying samples in each voxel, and map their number.")
    ]
    starts: Annotated[
        int | None,
        count("Perturbed restarts after the staged starts: none, but 500 in compare.", 0, 100_000),
    ]
    order: Annotated[
        int | str | None,
        Option("For cumulant: 1 to 10, or auto; 2 by default.", "N", _parser("order")),
    ]
    along: Annotated[
        str | ArrayLike | None,
        Option(
            "For D_app, K_app and the models that average shells: mean (the default), parallel, "
            "perpendicular or X,Y,Z.",
            "AXIS",
            _parser("along"),
        ),
    ]


class CalibrationOptions(TypedDict, total=False):
    """What was learned ahead of a fit."""

    calibration: Annotated[
        File | None,
        Option(
            "A file from `dwimaps calibrate`: a trained posterior, or WXR for exchange.", "FILE"
        ),
    ]


class SigmaOptions(TypedDict, total=False):
    """How large the noise is."""

    sigma: Annotated[
        float | File | SpatialImage | ArrayLike | None,
        Option(
            "The standard deviation of the scan's noise before any denoising, as a value or an "
            "image. By default it is estimated when needed.",
            "VALUE|FILE",
        ),
    ]
    noise_floor: Annotated[
        float | File | SpatialImage | ArrayLike | None,
        Option(
            "The mean of a sample that has no signal, as a value or an image; for the posterior "
            "and --noise rician. It is 0 in a real-valued image.",
            "VALUE|FILE",
        ),
    ]


class NoiseOptions(SigmaOptions, total=False):
    """How a fit allows for the noise."""

    noise: Annotated[
        str,
        choice(
            "gaussian ignores the noise floor of magnitude images, as least squares does by "
            "default; rician allows for it. By default the posterior finds the floor in the scan.",
            "gaussian",
            "rician",
            default=ImplicitDefault("gaussian"),
        ),
    ]
    uncertainty: Annotated[bool, switch("Add the standard deviation NAME_sd of each scalar map.")]


class CleanUpOptions(TypedDict, total=False):
    """What is done to the image first. They are the keywords of `preprocess.cleanup.clean`."""

    denoise: Annotated[bool, switch("First denoise with DIPY's MP-PCA.")]
    degibbs: Annotated[bool, switch("First remove Gibbs ringing.")]
    smooth: Annotated[
        float | None, number("First smooth with a Gaussian of this FWHM in mm.", "FWHM_MM", 0, 100)
    ]


class UnitOptions(TypedDict, total=False):
    """How maps are written."""

    units: Annotated[
        str,
        choice(
            "The unit of diffusivity maps; um2/ms by default. Options are always in µm²/ms.",
            "um2/ms",
            "mm2/s",
            default="um2/ms",
        ),
    ]


class FrameOptions(TypedDict, total=False):
    """The axes of the maps that hold vectors and tensors."""

    orientation: Annotated[
        str,
        choice(
            "world, the default, suits MRtrix3. fsl writes vectors and tensors in the bvec frame, "
            "and the tensor in dtifit's order.",
            "world",
            "fsl",
            default="world",
        ),
    ]


class JobOptions(TypedDict, total=False):
    """How many cores to use."""

    jobs: Annotated[
        int | None,
        Option("Threads; by default one for each core.", "N", _parser("jobs"), int, short="-j"),
    ]


class ClusterOptions(JobOptions, total=False):
    """Where to run."""

    scheduler: Annotated[
        str | None, Option("Run on the Dask scheduler at this address.", "ADDRESS")
    ]


class ForceOptions(TypedDict, total=False):
    """What may be replaced."""

    force: Annotated[bool, switch("Replace results that were made from other inputs or options.")]


class ReportOptions(ForceOptions, total=False):
    """What goes into an output folder."""

    report: Annotated[bool, switch("Write report.html.", default=True)]


class SnrOptions(TypedDict, total=False):
    """The noise of a protocol."""

    snr: Annotated[
        float | None,
        number("S0/σ at the shortest TE. By default it is measured in the scan.", "SNR", 0.1, 1e6),
    ]


class TrainingOptions(TypedDict, total=False):
    """The simulated packs that `calibrate` learns from."""

    substrates: Annotated[
        int, count("How many packs to simulate: 600, or 240 for axons.", 20, 20_000, 600)
    ]
    walkers: Annotated[
        int, count("Walkers in a pack, at most: 8000, or 3000 for axons.", 100, 10**6, 8000)
    ]
    voxels: Annotated[
        int | None,
        count(
            "For a posterior, how many voxels to learn from; fewer are quicker and rougher.",
            20_000,
            10**7,
        ),
    ]
    seed: Annotated[int, count("Fixes the packs, the noise and the training.", 0, 2**32 - 1, 0)]
    radius: Annotated[
        Range | None,
        Option(
            "Axon radius in µm: the mean for exchange, 1:6; the effective for axons, 0.3:7.",
            "LO:HI",
        ),
    ]
    density: Annotated[
        Range | None,
        Option("The axons' share of the volume: 0.4:0.8, or 0:0.9 for axons.", "LO:HI"),
    ]
    diffusivity: Annotated[
        Range | None,
        Option("In µm²/ms; 1.2:3 for exchange. For fixed tissue try 0.24:0.6.", "LO:HI"),
    ]
    permeability: Annotated[Range | None, Option("In µm/ms: 0:0.05, or 0:0.08 for axons.", "LO:HI")]
    dispersion: Annotated[
        Range | None,
        Option("For exchange, the fibres' RMS angle to their axis in degrees: 0:25.", "LO:HI"),
    ]


class LabelOptions(TypedDict, total=False):
    """The regions of a table."""

    labels: Annotated[
        File | SpatialImage | ArrayLike | None, Option("An image of whole-number labels.", "FILE")
    ]


class RegionTableOptions(TypedDict, total=False):
    """What else shapes the tables by region and along tracts."""

    lut: Annotated[
        File | None,
        Option(
            "The labels' names: TSV, CSV, JSON, FreeSurfer's, ITK-SNAP's or FSL's XML. By default, "
            "a table beside them.",
            "FILE",
        ),
    ]
    weights: Annotated[
        File | SpatialImage | ArrayLike | None,
        Option(
            "A soft mask, such as a tissue's probability. It weights the voxels of each label or "
            "tract, and alone makes one region.",
            "FILE",
        ),
    ]
    template: Annotated[
        File | SpatialImage | None,
        Option(
            "The FA image in whose space the labels, weights and tracts are. It is registered to "
            "the scan's FA.",
            "FILE",
        ),
    ]
    tracts: Annotated[
        File | Sequence[File] | None,
        Option(
            "Give each map's profile along this bundle: .tck, .trk or .trx. Repeatable, and * "
            "matches several.",
            "FILE",
            _parser("paths"),
            list[str],
        ),
    ]
    points: Annotated[int | None, count("The points of a profile; 100 by default.", 2, 10_000)]
    tissue_weighted: Annotated[
        bool, switch("Weight each voxel by its tissue, in the models that map free water.")
    ]


# What each public function takes.


class ScanOptions(TableOptions, VolumeOptions, GainOptions, MaskOptions, total=False):
    """Those of every function that reads a scan."""


class RoiOptions(ScanOptions, RegionOptions, CleanUpOptions, JobOptions, ForceOptions, total=False):
    """Of `roi`."""


class CheckOptions(
    ScanOptions, MethodOptions, FixOptions, SnrOptions, SigmaOptions, JobOptions, total=False
):
    """Of `check`."""


class CompareOptions(
    ScanOptions, RegionOptions, ModelOptions, NoiseOptions, CleanUpOptions, JobOptions,
    UnitOptions, ReportOptions, total=False,
):  # fmt: skip
    """Of `compare`."""


class FitOptions(
    CompareOptions, NonLinearityOptions, CalibrationOptions, FrameOptions, ClusterOptions,
    total=False,
):  # fmt: skip
    """Of `fit`."""


class StatsKeywords(RegionTableOptions, total=False):
    """Of `stats`, which has the labels as an argument."""

    resample: Annotated[
        bool, switch("Bring labels and weights from another grid, through the affines alone.")
    ]


class StatsOptions(LabelOptions, StatsKeywords, total=False):
    """Of the command `stats`."""


class StudyOptions(FitOptions, LabelOptions, RegionTableOptions, total=False):
    """Of `run_bids`."""


class CalibrateOptions(
    ScanOptions, AnisotropyOptions, PriorOptions, SnrOptions, SigmaOptions, TrainingOptions,
    ClusterOptions, ForceOptions, total=False,
):  # fmt: skip
    """Of `calibrate`."""


class DemoOptions(JobOptions, ReportOptions, total=False):
    """Of `demo`."""


class SimulateOptions(ClusterOptions, ForceOptions, total=False):
    """Of `simulate`."""


class ValidateOptions(ClusterOptions, ReportOptions, total=False):
    """Of `validate`."""


class ArrayFitOptions(
    VolumeOptions, RegionOptions, ModelOptions, CalibrationOptions, NoiseOptions, CleanUpOptions,
    GainOptions, NonLinearityOptions, ClusterOptions, total=False,
):  # fmt: skip
    """Those of `fit` that involve neither a scan's files nor an output folder."""


class Options(FitOptions, SnrOptions, TrainingOptions, total=False):
    """All options, as `checked` returns them and the pipeline reads them."""

    noise_scans: Annotated[
        tuple[int, ...] | None, Option("Never given: volumes that were found to hold only noise.")
    ]


# The headings of the command line's help.
PANELS = {
    "Gradients": (TableOptions, NonLinearityOptions),
    "Volumes": (VolumeOptions, GainOptions),
    "Voxels": (MaskOptions, RegionOptions),
    "Model": (ModelOptions, CalibrationOptions),
    "Noise": (NoiseOptions, SnrOptions, CleanUpOptions),
    "Regions and tracts": (LabelOptions, RegionTableOptions),
    "Training": (TrainingOptions,),
    "Run": (ClusterOptions, UnitOptions, FrameOptions, ReportOptions),
}
# Besides a model's own settings, these shape its maps, so its record keeps them.
RECORDED = (ScanOptions, RegionOptions, SigmaOptions, CleanUpOptions, UnitOptions)


def checked(keywords: Mapping[str, Any], allowed: Any = FitOptions) -> Options:
    """Every option: the `keywords`, which must be in the `allowed` group, and the defaults."""
    options = {name: option.default for name, option in options_in(Options).items()}
    options |= {name: x for name, x in parsed(keywords, allowed).items() if x is not None}
    if options["direction"] is None and options["max_angle"] is not None:
        raise InputError("--max-angle needs --direction, to measure the angle from.")
    if options["direction"] is not None and options["max_angle"] is None:
        options["max_angle"] = DEFAULT_MAX_ANGLE
    if both := (options["fix"] or {}).keys() & (options["bounds"] or {}).keys():
        raise InputError(f"{min(both)} is in both --fix and --bounds. Choose one.")
    return cast(Options, options)


def given(options: Mapping[str, Any], *groups: Any) -> dict[str, Any]:
    """The options of these groups that are set."""
    found = {name: options.get(name) for group in groups for name in options_in(group)}
    return {
        name: value for name, value in found.items() if value is not None and value is not False
    }
