"""The options that commands share, each declared once and named as its Python keyword."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

Command = Callable[..., None]
Group = tuple[inspect.Parameter, ...]


def group_of(panel: str, *options: tuple[Any, ...]) -> Group:
    """From tuples of name, type, metavar, help and any flags. Each option defaults to None."""
    return tuple(
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[
                kind | None,
                typer.Option(
                    *flags or ["--" + name.replace("_", "-")],
                    metavar=metavar or "",
                    help=text,
                    rich_help_panel=panel,
                    show_default=False,
                ),
            ],
        )
        for name, kind, metavar, text, *flags in options
    )


def only(group: Group, *names: str) -> Group:
    """Some of a group's options."""
    return tuple(option for option in group if option.name in names)


def without(group: Group, *names: str) -> Group:
    """All but some of a group's options."""
    return tuple(option for option in group if option.name not in names)


GRADIENTS = group_of(
    "Gradients",
    ("bval", str, "FILE", "FSL b-values in s/mm². By default, tables are found beside the image."),
    ("bvec", str, "FILE", "FSL gradient vectors."),
    ("scheme", str, "FILE", "A Camino scheme, instead of bval and bvec."),
    ("grad", str, "FILE", "An MRtrix table, instead of bval and bvec."),
    ("sidecar", str, "FILE", "A JSON file with SmallDelta, BigDelta and EchoTime in seconds."),
    (
        "bvec_frame",
        str,
        "FRAME",
        "The vectors' axes: fsl, voxel or world. Default: the format's own.",
    ),
    ("bvec_length", str, "RULE", "For vectors far from unit length: normalize or scale-b."),
    ("small_delta", float, "MS", "The pulse length δ."),
    ("big_delta", float, "MS", "The pulse separation Δ."),
    ("b_max", float, "B", "Use only volumes up to this b, in s/mm²."),
    ("diffusion_time", str, "MS", "Use only the baselines and the volumes of this Δ, or δ/Δ."),
)
VOXELS = group_of(
    "Voxels",
    ("mask", str, "FILE", "A mask image, or auto (the default), or none."),
    ("fa_min", float, "FA", "Keep only voxels of at least this FA."),
    ("direction", str, "AXIS", "Keep only fibres near x, y, z or X,Y,Z; x is left–right."),
    ("max_angle", float, "DEG", "How near to --direction. Default: 15."),
)
MODEL = group_of(
    "Model",
    (
        "method",
        str,
        "NAME",
        "dki: constrained (default) or wls. mad: joint (default) or theil-sen.",
    ),
    ("fix", list[str], "NAME=VALUE", "Hold a parameter, a constant or the direction. Repeatable."),
    ("bounds", list[str], "NAME=LO:HI", "Change a parameter's bounds. Repeatable."),
    ("starts", int, "N", "Perturbed restarts after the staged starts. Default: 0; 500 in compare."),
    ("order", str, "N", "cumulant: 1 to 10, or auto. Default: 2."),
    ("along", str, "AXIS", "mean (default), parallel, perpendicular or X,Y,Z."),
    ("calibration", str, "FILE", "exchange: add a WXR map, with a file from `dwimaps calibrate`."),
)
NOISE = group_of(
    "Noise",
    ("noise", str, "KIND", "gaussian (default) or rician."),
    ("sigma", str, "VALUE|FILE", "The noise's standard deviation. Default: estimated when needed."),
    ("uncertainty", bool, None, "Add a standard-deviation map for each scalar map."),
    ("denoise", bool, None, "First denoise with DIPY's MP-PCA."),
    ("degibbs", bool, None, "First remove Gibbs ringing with DIPY."),
    ("smooth", float, "FWHM_MM", "First smooth with a Gaussian."),
)
RUN = group_of(
    "Run",
    ("jobs", int, "N", "Threads. Default: the cores this process may use.", "--jobs", "-j"),
    ("scheduler", str, "ADDRESS", "Run on this Dask scheduler."),
    ("units", str, "UNIT", "For diffusivity maps: um2/ms (default) or mm2/s."),
    ("no_report", bool, None, "Do not write report.html."),
    ("force", bool, None, "Replace results made from other inputs or options."),
    ("quiet", bool, None, "Show no progress or notices.", "--quiet", "-q"),
)


def with_options(*groups: Group) -> Callable[[Command], Command]:
    """Declare, for Typer, the options that a command gathers in its `**options`."""

    def declare(command: Command) -> Command:
        own = inspect.signature(command).parameters.values()
        parameters = [p for p in own if p.kind != p.VAR_KEYWORD] + [p for g in groups for p in g]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in parameters}
        return command

    return declare


def keywords(options: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """The options that were given, as keywords of a public function."""
    given = {name: value for name, value in options.items() if value is not None and value != []}
    given.pop("quiet", None)
    if given.pop("no_report", False):
        given["report"] = False
    return defaults | given
