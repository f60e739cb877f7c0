"""Training on simulations, ahead of a fit."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from dwimaps.calibration.exchange import calibrate_exchange
from dwimaps.calibration.posterior import calibrate_posterior
from dwimaps.core.acquisition import Acquisition, as_acquisition, is_gradient_table
from dwimaps.core.errors import InputError, one_of
from dwimaps.core.option import with_keywords
from dwimaps.estimators.calibrated import file
from dwimaps.estimators.posterior.estimator import Posterior
from dwimaps.estimators.posterior.recipe import PACKS, WALKERS
from dwimaps.io.files import PathLike, as_path, ensure_writable
from dwimaps.models.model import Model
from dwimaps.models.registry import find_model
from dwimaps.options.declared import CalibrateOptions, checked
from dwimaps.pipeline.noise_scans import without_noise_scans
from dwimaps.pipeline.volumes import ScanLike


@with_keywords(CalibrateOptions, mask="auto")
def calibrate(
    scan: ScanLike | Acquisition,
    output: PathLike | None = None,
    *,
    model: str = "exchange",
    **keywords: Unpack[CalibrateOptions],
) -> dict[str, Any]:
    """Learn from simulations of a protocol. `fit` takes the file as `calibration`.

    Args:
        scan: as for `fit`; or an Acquisition or a DIPY GradientTable, together with `snr`.
        output: the JSON file to write. Without it, only the error is reported.
        model: "exchange", to which the file adds a WXR map; or any model that has a posterior,
            which then needs no training. For exchange's own posterior, give `method`.

    Returns:
        The file's contents but for the weights. For exchange, "error" holds "rmse" on held-out
        packs, "rmse_of_guessing" and the "verdict": "informative", "weak" or "none". For a
        posterior, "errors" holds each map's "rmse", "rmse_of_guessing", "explained", "coverage" and
        "trust" at the scan's SNR.
    """
    options = checked({"mask": "auto", **keywords}, CalibrateOptions)
    if isinstance(model, list | tuple) or "," in str(model) or model in ("all", "hierarchy"):
        raise InputError(f"A calibration serves one model, not {model}. Run it once for each.")
    found = find_model(model, options["fibres"])
    one_of("--method", options["method"] or Posterior.method, [Posterior.method, "least-squares"])
    is_posterior = (options["method"] or _usual_method(found)) == Posterior.method
    if not (Posterior.suits(found) if is_posterior else "calibration" in found.options):
        raise InputError(
            f"{found.name} has nothing to calibrate"
            + (f" with --method {options['method']}" if options["method"] else "")
            + ". Choose a model with a posterior, such as axons, or exchange for its WXR."
        )
    if is_posterior:
        options |= _default_sizes(found, keywords)  # type: ignore[typeddict-item]
    elif options["voxels"] is not None:
        raise InputError("--voxels is for a posterior. Leave it out, or give --method posterior.")
    path = None if output is None else _destination(output)
    source: Any = as_acquisition(scan) if is_gradient_table(scan) else scan
    run = partial(calibrate_posterior, found) if is_posterior else calibrate_exchange
    return without_noise_scans(partial(run, source, path), options)


def _usual_method(model: Model) -> str:
    return "least-squares" if "calibration" in model.options else Posterior.method


def _default_sizes(model: Model, keywords: Mapping[str, Any]) -> dict[str, int]:
    """Of a posterior's bank of packs, for those of its sizes that are not given."""
    sizes, tissue = {"substrates": PACKS, "walkers": WALKERS}, model.tissue()
    given = [name for name in sizes if keywords.get(name) is not None]
    if given and not (tissue and tissue.packs):
        raise InputError(
            f"The posterior of {model.name} is trained on its formula and simulates no packs, so "
            f"it takes no --{given[0]}. Leave it out."
        )
    return {name: size for name, size in sizes.items() if name not in given}


def _destination(output: PathLike) -> Path:
    path = as_path(output)
    ensure_writable(path.parent)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file's name, such as {path / 'wxr.json'}.")
    if path.exists() and not file.is_calibration(path):
        raise InputError(f"{path} exists and is not a calibration. Choose another name.")
    return path
