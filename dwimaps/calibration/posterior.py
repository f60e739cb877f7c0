"""Training a model's posterior for one protocol, into a file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from dwimaps.calibration.protocol import keep_finished, read_protocol
from dwimaps.core.acquisition import Acquisition, to_record
from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.parallel import cluster
from dwimaps.core.scan import Scan
from dwimaps.estimators.calibrated.tissue import read_range
from dwimaps.estimators.posterior.estimator import Posterior
from dwimaps.estimators.posterior.file import read_summary
from dwimaps.estimators.posterior.store import Stored, Training, read_training, write_training
from dwimaps.estimators.posterior.training import train, training_id
from dwimaps.estimators.registry import narrowed
from dwimaps.io.files import PathLike
from dwimaps.models.model import Model
from dwimaps.options.declared import Options
from dwimaps.pipeline.choice import check_options_apply, settings_from
from dwimaps.quality.grades import grades_by_training

# The options that are short for --bounds, and the parameters that each stands for.
_RANGES = {
    "radius": ("R",),
    "density": ("f",),
    "diffusivity": ("D_in", "D_ex", "d_par"),
    "permeability": ("permeability",),
}


def calibrate_posterior(
    model: Model, scan: Scan | Acquisition | PathLike, path: Path | None, options: Options
) -> dict[str, Any]:
    """Train, write the training to `path` if there is one, and return all but the weights."""
    if options["dispersion"] is not None:
        raise InputError(
            "A posterior's fibres follow from --fibres, so it takes no --dispersion. Leave it out."
        )
    options = _with_ranges(model, {**options, "method": Posterior.method})
    check_options_apply([model], options)
    settings = narrowed(model, settings_from(options))
    acquisition, noise = read_protocol(scan, options, model, model.requirements)
    estimator = Posterior(model, acquisition, settings)
    used, bank = acquisition[estimator.volumes], (options["substrates"], options["walkers"])
    recipe = replace(estimator.recipe, seed=options["seed"], bank=bank, voxels=options["voxels"])
    summary = {
        "model": model.name,
        "fibres": "any" if model.has_any_fibres else "one",
        "id": training_id(recipe),
        "tissue": recipe.state,
        "snr": noise.snr,
        "priors": {name: [prior.low, prior.high] for name, prior in recipe.priors.items()},
        "walkers": options["walkers"],
        "seed": options["seed"],
        "fingerprint": fingerprint(training_id(recipe), to_record(used)),
    }
    if path is not None and path.exists() and not options["force"]:
        return keep_finished(path, summary, lambda: _checked_summary(path))
    with cluster(options["scheduler"]):
        training = train(recipe, options["jobs"])
    summary |= {"substrates": training.packs, **_errors(estimator, training, noise.snr)}
    if path is None:
        return summary
    write_training(path, Stored(training, used, estimator.places), summary)
    return read_summary(path)


def _checked_summary(path: Path) -> dict[str, Any]:
    """A file whose numbers are damaged is not up to date."""
    summary = read_summary(path)
    if "id" in summary:  # An older format is out of date in any case.
        read_training(path)
    return summary


def _with_ranges(model: Model, options: Options) -> Options:
    """With the ranges that were given as bounds; one without width is held."""
    given: Any = options  # `checked` has made mappings of these two.
    fix, bounds = dict(given["fix"] or {}), dict(given["bounds"] or {})
    parameters = {parameter.name for parameter in model.parameters}
    for option, meant in _RANGES.items():
        if (value := options.get(option)) is None:
            continue
        if not (names := parameters.intersection(meant)):
            raise InputError(
                f"{model.name} has no {meant[0]} for --{option}. Use --bounds instead."
            )
        if twice := names & {*fix, *bounds}:
            raise InputError(f"--{option} and --fix or --bounds both set {min(twice)}. Choose one.")
        low, high = read_range(option, value, (0.0, 1.0) if option == "density" else None)
        for name in sorted(names):
            if low == high:
                fix[name] = low
            else:
                bounds[name] = (low, high)
    return {**options, "fix": fix or None, "bounds": bounds or None}


def _errors(estimator: Posterior, training: Training, snr: float) -> dict[str, Any]:
    assert training.held_out is not None
    errors = {k: x for k, x in training.errors_at(snr).items() if k in estimator.maps}
    grades = grades_by_training(errors, estimator.model, estimator.acquisition)
    return {
        "snr_range": training.held_out.snr[[0, -1]].tolist(),
        "errors": {name: {**found, "trust": grades[name].trust} for name, found in errors.items()},
        "notices": [
            f"{name}: {grades[name].trust}. On voxels that it was not trained on it is off by "
            f"{found['rmse']:.2g}, and a guess by {found['rmse_of_guessing']:.2g}."
            for name, found in errors.items()
        ],
    }
