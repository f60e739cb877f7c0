"""Training the regressor on simulated voxels, and measuring its errors on others."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dwimaps.core import progress
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.parallel import one_blas_thread, run_tasks
from dwimaps.core.version import __version__
from dwimaps.estimators.posterior.basis import principal_basis
from dwimaps.estimators.posterior.features import Features
from dwimaps.estimators.posterior.mapping import Inference, inputs_of, scatter_in
from dwimaps.estimators.posterior.network import Schedule, last_hidden, learn
from dwimaps.estimators.posterior.novelty import find_clusters
from dwimaps.estimators.posterior.perceptron import Network
from dwimaps.estimators.posterior.recipe import Recipe
from dwimaps.estimators.posterior.store import HeldOut, Training
from dwimaps.estimators.posterior.voxels import Voxels, VoxelSource, probe_signal
from dwimaps.estimators.samples import NoiseLevel
from dwimaps.models.model import S0, Values


class Effort(NamedTuple):
    """How many voxels are simulated to learn from and at each SNR to test on, and the schedule."""

    voxels: int
    held_out: int
    schedule: Schedule


ONE_KIND = Effort(400_000, 4000, Schedule((64, 64, 64), 1500, 1024, 0.006, 0.12))
SEVERAL_KINDS = Effort(560_000, 6000, Schedule((80, 80, 80), 2200, 1024, 0.0055, 0.12))
_NETWORKS = 2
_TESTED_SNRS = np.array([3.0, 7.0, 15.0, 30.0, 60.0, 150.0, 600.0])
_USUAL_SNRS = slice(2, -1)
_SAMPLES_AT_ONCE = 600_000
_MOST_SAMPLES = 260_000_000
_READOUT_VOXELS = 20_000
_UNLIKE = 0.998  # the quantile of the prior's own misfits
_SCANNER_ERROR = 0.02  # of the baseline: what a real voxel may depart from any model by


class Examples(NamedTuple):
    """One row a voxel.

    Attributes:
        inputs: what the networks are told.
        targets: in the recipe's order; NaN where the voxel lacks the pool that a map describes.
        isotropic: the `VoxelFeatures.isotropic` of the signal without any noise.
    """

    inputs: Array
    targets: Array
    isotropic: Array


def effort_for(recipe: Recipe) -> Effort:
    """A tissue of several kinds has more to learn. The steps go as the root of the voxels."""
    usual = SEVERAL_KINDS if len(recipe.tissue.kinds) > 1 else ONE_KIND
    if recipe.voxels is None:
        return usual
    share = (recipe.voxels / usual.voxels) ** 0.5
    schedule = usual.schedule._replace(steps=round(share * usual.schedule.steps))
    return Effort(recipe.voxels, round(share * usual.held_out), schedule)


def training_id(recipe: Recipe) -> str:
    """A digest of all that the training depends on. It is the same on every machine."""
    model, tissue = recipe.model, recipe.tissue
    # A user's compartment can change while its name stays, so its signal is taken in too.
    declared = model.name, model.has_any_fibres, probe_signal(recipe), tissue.kinds, tissue.pools
    method = effort_for(recipe), recipe.seed, recipe.bank if tissue.packs else None
    scan = recipe.protocol, recipe.direction, recipe.scanner
    return fingerprint(__version__, *declared, recipe.targets, method, scan)[:16]


def train(recipe: Recipe, jobs: int | None) -> Training:
    """Simulate and learn. The outcome depends on the recipe alone."""
    with one_blas_thread():  # The same bits for any --jobs.
        random, effort = np.random.default_rng(recipe.seed), effort_for(recipe)
        source, basis = VoxelSource(recipe), principal_basis(recipe)
        packs = source.walk(random, jobs)
        voxels = recipe.voxels or min(effort.voxels, _MOST_SAMPLES // len(source.acquisition))
        seen = examples(recipe, source, Features(source.acquisition, basis), voxels, jobs)
        networks = _learn(recipe, seen, jobs)
        training = Training(
            id=training_id(recipe),
            nominal=source.acquisition,
            priors=recipe.priors,
            direction=recipe.direction,
            seed=recipe.seed,
            tissue=recipe.state,
            packs=packs,
            ranges=_ranges(recipe, seen.targets),
            basis=basis,
            networks=networks,
            spread_scale=np.ones(len(recipe.targets)),
            readout=_readout(networks[0], seen),
            clusters=find_clusters(seen.inputs, scatter_in(seen.inputs)),
            held_out=None,
        )
        return _with_errors(training, recipe, source, random)


def examples(
    recipe: Recipe, source: VoxelSource, features: Features, voxels: int, jobs: int | None
) -> Examples:
    """About so many voxels, as the recipe's scanner would measure them."""
    size = min(voxels, max(1, _SAMPLES_AT_ONCE // len(source.acquisition)), 5000)
    tasks = [partial(_batch, recipe, source, features, size, k) for k in range(-(-voxels // size))]
    batches = []
    with progress.task(f"Simulating voxels of {recipe.model.name}", len(tasks)) as advance:
        for batch in run_tasks(tasks, jobs):
            batches.append(batch)
            advance(1)
    found = Examples(*map(np.concatenate, zip(*batches, strict=True)))
    if len(found.inputs) < voxels / 2:
        raise InputError(
            f"{recipe.model.name} cannot be trained for this scan: most of its simulated voxels "
            "have no finite signal above the noise in their reference volumes. Add baselines, or "
            "check --fix, --bounds and the formula of any compartment of your own."
        )
    return found


def _batch(
    recipe: Recipe, source: VoxelSource, features: Features, size: int, number: int
) -> Examples:
    random, scanner = np.random.default_rng([recipe.seed, 1 + number]), recipe.scanner
    with np.errstate(all="ignore"):
        voxels, noise = source.draw(size, random), scanner.draw_noise(size, random)
        chunk = scanner.measure(voxels.signal, voxels.gain, source.acquisition, noise, random)
        seen = features(chunk)
        inputs = inputs_of(seen, chunk)
        truth = _where_present(recipe, voxels) | {S0.name: 1 / seen.level}
        isotropic = (voxels.signal - features.mean) @ features.filter[:, : seen.isotropic.shape[1]]
    targets = np.column_stack([truth[name] for name in recipe.targets]).astype("f4")
    usable = np.isfinite(inputs).all(axis=1)
    return Examples(inputs[usable], targets[usable], isotropic[usable].astype("f4"))


def _where_present(recipe: Recipe, voxels: Voxels) -> Values:
    """The truth, with NaN where a map means nothing. One that never has a meaning stays whole."""
    truth = dict(voxels.truth)
    for scarce in recipe.tissue.scarce_pools:
        if (is_absent := scarce.is_absent(voxels.truth)).mean() < 0.99:
            truth |= {name: np.where(is_absent, np.nan, truth[name]) for name in scarce.maps}
    return truth


def _learn(recipe: Recipe, seen: Examples, jobs: int | None) -> list[Network]:
    schedule = effort_for(recipe).schedule
    tasks = [
        partial(learn, seen.inputs, seen.targets, schedule, [recipe.seed, 0, number])
        for number in range(_NETWORKS)
    ]
    with progress.task(f"Training {recipe.model.name}"):
        return list(run_tasks(tasks, jobs))


def _readout(network: Network, seen: Examples) -> Array:
    some = slice(None, None, 1 + len(seen.inputs) // _READOUT_VOXELS)
    hidden = last_hidden(network, seen.inputs[some])
    design = np.column_stack([hidden, np.ones(len(hidden))])
    normal = design.T @ design + 1e-5 * len(design) * np.eye(design.shape[1])
    return np.linalg.solve(normal, design.T @ seen.isotropic[some]).astype("f4")


def _ranges(recipe: Recipe, targets: Array) -> dict[str, tuple[float, float]]:
    """Each target's prior range, or for a derived one the range of its draws."""
    ends = zip(
        np.nanmin(targets, axis=0).tolist(), np.nanmax(targets, axis=0).tolist(), strict=True
    )
    ranges = dict(zip(recipe.targets, ends, strict=True))
    ranges |= {name: (p.low, p.high) for name, p in recipe.priors.items() if name in ranges}
    return ranges | {S0.name: (0.0, 100 * ranges[S0.name][1])}


def _with_errors(
    training: Training, recipe: Recipe, source: VoxelSource, random: np.random.Generator
) -> Training:
    """Map held-out voxels as plain magnitudes at several SNRs, just as a scan's will be mapped."""
    nominal = source.acquisition
    inference = Inference(recipe.model, training, nominal, np.arange(len(nominal)))
    count = min(effort_for(recipe).held_out, 4 * _SAMPLES_AT_ONCE // len(nominal))
    voxels = source.draw(count, random, held_out=True)
    present = _where_present(recipe, voxels)
    truth = np.array([present[name] for name in recipe.targets])
    errors, spreads, misfits = [], [], []
    for snr in _TESTED_SNRS:
        noise = NoiseLevel.of_magnitudes(np.full(count, 1 / snr))
        with np.errstate(all="ignore"):
            found = inference(
                recipe.scanner.measure(voxels.signal, voxels.gain, nominal, noise, random)
            )
        errors.append([found.means[name] for name in recipe.targets] - truth)
        spreads.append([found.deviations[name] for name in recipe.targets])
        misfits.append(np.hypot(np.nanquantile(found.misfit, _UNLIKE), _SCANNER_ERROR))
    scores = np.abs(errors) / np.maximum(spreads, 1e-12)
    # Half of the voxels set the scale at which ±1.96 sd holds 95%, and the others check it.
    scale = np.nanquantile(scores[_USUAL_SNRS, :, ::2], 0.95, axis=(0, 2)) / 1.96
    checked = scores[:, :, 1::2]
    held_out = HeldOut(
        snr=_TESTED_SNRS,
        rmse=np.sqrt(np.nanmean(np.square(errors), axis=2)),
        rmse_of_guessing=np.nanstd(truth, axis=1),
        coverage=np.sum(checked <= 1.96 * scale[:, None], axis=2)
        / np.isfinite(checked).sum(axis=2),
        largest_misfit=np.array(misfits),
    )
    return replace(training, spread_scale=scale, held_out=held_out)
