"""A formula's fit, repeated with new weights in the search for outliers."""

from dataclasses import replace

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.estimators.nonlinear.problem import Problem
from dwimaps.estimators.samples import Samples
from dwimaps.estimators.uncertainty import covariance_roots
from dwimaps.models.model import Values

_ITERATIONS = 10


class ReweightedFormula:
    """An `outliers.ReweightedFit` that starts from the `values` of a plain fit."""

    def __init__(
        self, problem: Problem, samples: Samples, values: Values, gradient_maps: Array | None
    ) -> None:
        self.measured, self.size = samples.measured, problem.state.size
        self._problem, self._samples, self._values = problem, samples, values
        self._gradient_maps = gradient_maps

    def refit(self, weights: Array) -> Array:
        problem, weight = self._problem, np.ascontiguousarray(weights, np.float32)
        samples = replace(self._samples, weight=weight)
        packed = self._packed = problem.pack(samples, self._gradient_maps)
        states = problem.state.encode(self._values, packed.scale)
        problem.minimize(packed, np.arange(len(states)), states, iterations=_ITERATIONS)
        self._values = problem.state.decode(states, packed.scale)
        return problem.signal(self._values, self._gradient_maps) * self._samples.gain

    def prediction_variances(self) -> Array:
        problem, values = self._problem, self._values
        held = np.pad(problem.state.on_limits(values), ((0, 0), (0, len(problem.state.turns))))
        roots = covariance_roots(problem.cost_and_hessian(self._packed, values)[1], held)
        changes = roots @ problem.jacobian(values, self._packed.scale, self._gradient_maps)
        return np.einsum("vkn,vkn->vn", changes, changes) * self._samples.gain**2
