"""Three ways to fit the four modes: least squares, the paper's peeling, and jointly."""

from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note
from dwimaps.estimators.estimator import Fit
from dwimaps.estimators.modes.noise import roughness, scatter_about_fit
from dwimaps.estimators.modes.peeling import FLOW_B, NAMES, UNIMPEDED_B, peel_all
from dwimaps.estimators.nonlinear.curvature import deviations
from dwimaps.estimators.nonlinear.decay import FloorCorrectedLeastSquares
from dwimaps.estimators.nonlinear.losses import cauchy
from dwimaps.estimators.nonlinear.packing import Packed
from dwimaps.estimators.nonlinear.problem import Problem
from dwimaps.estimators.samples import Chunk, Samples
from dwimaps.models.formula import DecayModel
from dwimaps.models.mad import D_UNIMPEDED, Mad
from dwimaps.models.model import S0, Model, Values
from dwimaps.models.requirements import b_value_count
from dwimaps.models.settings import Settings
from dwimaps.models.shell_choice import averaged_volumes
from dwimaps.models.starting import Solution

_CLEAN_B = 0.15  # ms/µm²
_RESAMPLES = 40
_RESAMPLE_SEED = 2021
_MOST_ROUNDS = 14
_SETTLED = 0.8


class ModesLeastSquares(FloorCorrectedLeastSquares):
    """Plain least squares, and what the robust methods share with it."""

    fitted_to = None

    def __init__(self, model: DecayModel, acquisition: Acquisition, settings: Settings) -> None:
        used = acquisition[averaged_volumes(acquisition, settings.along)]
        low = (used.bvals <= 1000 * FLOW_B) & ~used.baselines
        self.with_flow = b_value_count(used[low]) >= 2 and b_value_count(used) > len(NAMES)
        held = {} if self.with_flow else {"fF": 0.0, "DF": model.parameters[4].start}
        if named := held.keys() & {*settings.bounds, *(k for k, x in settings.fix.items() if x)}:
            raise InputError(
                f"{min(named)} cannot be set: the scan has too few low b-values for the flow mode."
            )
        super().__init__(model, acquisition, settings, held)
        self.b = self.means.averaged.bvals / 1000
        self.effort = 60.0 * (1 + (settings.starts or 0)) * (1 + len(self.b) / 20)
        if not self.with_flow:
            self.undetermined += ("DF",)
            self.notices.append(
                note(
                    f"The scan has too few low b-values (up to {1000 * FLOW_B:g} s/mm²) to see "
                    "flow, so the flow mode is left out: fF is 0, and fUI takes up any flow."
                )
            )

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, Mad)

    @classmethod
    def needs_sigma(cls, model: Any, acquisition: Acquisition, settings: Settings) -> bool:
        return False

    def _peeled(self, samples: Samples) -> Solution:
        values = self._peel(samples, samples.measured)
        found = np.isfinite(sum(values.values()))
        return Solution(values, np.where(found, 0.0, np.inf), found, found, np.zeros_like(found))

    def _peel(self, samples: Samples, measured: Array) -> Values:
        sigma = roughness(self.b, samples) if samples.sigma is None else samples.sigma
        noise = sigma[:, None] / np.sqrt(samples.weight) / samples.gain
        signal = np.ascontiguousarray(measured / samples.gain, dtype=np.float64)
        dui = float(self.search.limits[D_UNIMPEDED.name][0])
        return dict(
            zip(NAMES, peel_all(self.b, signal, noise, self.with_flow, dui).T.copy(), strict=True)
        )

    def _residuals(self, chunk: Chunk, samples: Samples, values: Values) -> Array:
        return self.problem.signal(values, chunk.gradient_maps) * samples.gain - samples.measured

    def _noise(self, chunk: Chunk, samples: Samples, values: Values) -> Array:
        if samples.sigma is not None:
            return samples.sigma
        scores = self._residuals(chunk, samples, values) * np.sqrt(samples.weight)
        sigma = scatter_about_fit(scores, self.n_parameters, *self.means.repeats(chunk))
        return np.fmax(sigma, np.finfo(np.float32).eps * values[S0.name])

    def fit(self, chunk: Chunk) -> Fit:
        fit, samples = super().fit(chunk), self.samples_of(chunk)
        squares = np.nansum(samples.weight * self._residuals(chunk, samples, fit.maps) ** 2, axis=1)
        fit.squares, fit.deviance = squares + self.means(chunk).scatter.sum(axis=1), None
        fit.maps["chi"] = np.sqrt(squares / fit.count) / fit.maps[S0.name]
        low = self.b <= _CLEAN_B * 1.03
        fit.maps["low_b_bad"] = _correlation(self.b[low], (samples.measured / samples.gain)[:, low])
        return fit


class TheilSenModes(ModesLeastSquares):
    """The paper's successive fit."""

    method = "theil-sen"

    @classmethod
    def options(cls, model: Model) -> frozenset[str]:
        return model.options

    def __init__(self, model: DecayModel, acquisition: Acquisition, settings: Settings) -> None:
        if settings.fix.keys() - {D_UNIMPEDED.name} or settings.bounds:
            raise InputError("--method theil-sen takes no --fix or --bounds. Use --method joint.")
        if settings.deviates:
            raise InputError(
                "--method theil-sen takes no --grad-dev, since it peels each mode from a range of "
                "b that is the same in all voxels. Use --method joint."
            )
        super().__init__(model, acquisition, settings)
        if self.b[0] > UNIMPEDED_B:
            raise InputError("--method theil-sen needs a baseline or a low b. Use --method joint.")

    def solve(self, chunk: Chunk, samples: Samples) -> Solution:
        return self._peeled(samples)

    def deviations(self, chunk: Chunk, packed: Packed, values: Values, squares: Array) -> Values:
        """Medians have no curvature, so the fit is repeated on its own curve with fresh noise."""
        samples = self.samples_of(chunk)
        curve = self._residuals(chunk, samples, values) + samples.measured
        spread = self._noise(chunk, samples, values)[:, None] / np.sqrt(samples.weight)
        noises = np.random.default_rng(_RESAMPLE_SEED).standard_normal((_RESAMPLES, len(self.b)))
        repeats = [self.model.to_scalars(self._peel(samples, curve + spread * x)) for x in noises]
        centre, state = self.model.to_scalars(values), self.problem.state
        found = {
            name: np.sqrt(np.mean([(x[name] - centre[name]) ** 2 for x in repeats], axis=0))
            for name in centre
        }
        for parameter, on_limit in zip(state.free, state.on_limits(values).T, strict=True):
            found[parameter.name][on_limit] = np.nan
        return {name: np.where(spread > 0, spread, np.nan) for name, spread in found.items()}


class JointModes(ModesLeastSquares):
    """All modes at once, from the successive fit, under Cauchy's loss and weak priors.

    Both are scaled by the noise, which is estimated from the residuals and the fit repeated until
    it settles. Without noise it shrinks towards 0, and the priors vanish with it.
    """

    method = "joint"

    def __init__(self, model: DecayModel, acquisition: Acquisition, settings: Settings) -> None:
        super().__init__(model, acquisition, settings)
        self.robust = Problem(
            model,
            self.means.averaged,
            self.search.limits,
            (),
            cauchy,
            priors=True,
            deviates=settings.deviates,
        )

    def solve(self, chunk: Chunk, samples: Samples) -> Solution:
        packed, state = self.search.pack(chunk, samples), self.robust.state
        plain, peeled = self.search.run(chunk, samples), self._peeled(samples)
        starts: list[dict[str, Any]] = [
            {
                name: np.where(peeled.converged, peeled.values[name], x)
                for name, x in plain.values.items()
            },
            {S0.name: plain.values[S0.name]},
            {S0.name: plain.values[S0.name], "fUI": 0.8, "fR": 0.01},
            plain.values,
        ]
        sigma = self._noise(chunk, samples, plain.values)
        voxels = np.flatnonzero(np.isfinite(plain.cost))
        best = replace(plain, cost=np.full(len(samples), np.inf), converged=plain.converged.copy())
        states = state.encode(plain.values, packed.scale, sigma)
        for _ in range(_MOST_ROUNDS):
            best.cost[voxels] = np.inf
            for start in starts:
                trial = state.encode(start, packed.scale, sigma)[voxels]
                cost, converged = self.robust.minimize(packed, voxels, trial)
                lower = cost < best.cost[voxels]
                chosen = voxels[lower]
                states[chosen], best.cost[chosen], best.converged[chosen] = (
                    trial[lower],
                    cost[lower],
                    converged[lower],
                )
            best.values = state.decode(states, packed.scale)
            previous, sigma = sigma, self._noise(chunk, samples, best.values)
            voxels = voxels[sigma[voxels] < _SETTLED * previous[voxels]]
            if not len(voxels):
                break
            starts = [best.values]
        return best

    def deviations(self, chunk: Chunk, packed: Packed, values: Values, squares: Array) -> Values:
        sigma = self._noise(chunk, self.samples_of(chunk), values)
        return deviations(self.robust, packed._replace(sigma=sigma), values, sigma**2)


def _correlation(b: Array, signal: Array) -> Array:
    """(voxels,) Pearson's r over each voxel's finite samples; NaN with fewer than three."""
    finite = np.isfinite(signal)
    count = finite.sum(axis=1, keepdims=True)
    x, y = (np.where(finite, values, 0.0) for values in (b, signal.astype(np.float64)))
    x, y = (finite * (values - values.sum(axis=1, keepdims=True) / count) for values in (x, y))
    r = (x * y).sum(axis=1) / np.sqrt((x * x).sum(axis=1) * (y * y).sum(axis=1))
    return np.where(count[:, 0] >= 3, r, np.nan)
