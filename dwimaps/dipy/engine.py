"""A plan that is made once and used often, as DIPY's tools call a model for each voxel."""

import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.parallel import cluster
from dwimaps.core.scan import Scan
from dwimaps.dipy.units import conversion
from dwimaps.estimators.driver import fit_chunk, fit_table, output_maps
from dwimaps.io.frames import table_to_world
from dwimaps.models.model import S0, Values
from dwimaps.options.declared import Options
from dwimaps.pipeline.execute import SCREENED_VOXELS, screen
from dwimaps.pipeline.notices import add_notices
from dwimaps.pipeline.own_volumes import group_by_volumes
from dwimaps.pipeline.plan import make_plan
from dwimaps.pipeline.selection import Selection, select
from dwimaps.pipeline.volumes import Volumes
from dwimaps.results.signal import DEVIATION, DEVIATION_INFO, deviation_rows, signal_of_fit

_FEW_VOXELS = 4  # Threads and progress would cost more than these do.


class Evidence(NamedTuple):
    """What a fit keeps of its data, to work out its notices if they are asked for.

    Attributes:
        samples: (voxels, N) of some voxels, in the image's unit.
        sigma: the noise of each fitted voxel, in that unit, if it is known.
    """

    notices: list[str]
    samples: Array
    sigma: Array | None


class Engine:
    """One model on one acquisition. Everything here is in the units of the rest of dwimaps.

    Attributes:
        divisors, info: by map, what takes it to DIPY's units, and its description in those.
    """

    def __init__(self, acquisition: Acquisition, name: str, options: Options, affine: Any) -> None:
        plan = make_plan(Scan(np.zeros(len(acquisition)), acquisition, affine), name, options)
        self.acquisition, self.options = plan.scan.acquisition, options
        self.affine = plan.scan.affine
        # The volumes are chosen before any sample is seen, so as for living tissue.
        (((self.estimator,), within),) = group_by_volumes(plan, options, b_scale=1.0)
        indices, _, notices = plan.volumes
        self.volumes = Volumes(indices[within], self.estimator.acquisition, notices)
        maps = output_maps(self.estimator)
        if options["grad_dev"] is not None:
            maps[DEVIATION] = DEVIATION_INFO
        converted = {name: conversion(name, info) for name, info in maps.items()}
        self.divisors = {name: divisor for name, (divisor, _) in converted.items()}
        self.info = {name: info for name, (_, info) in converted.items()}

    def fit(self, data: ArrayLike, mask: Any) -> tuple[Values, Array, Evidence]:
        """From (…, N) samples: the maps' rows, their (…) mask, and the evidence for notices."""
        options = self.options
        if mask is not None:
            options = {**options, "mask": mask}
        with cluster(options["scheduler"]):
            selection = select(Scan(data, self.acquisition, self.affine), self.volumes, options)
            table, gradient_maps = selection.table, selection.gradient_maps
            if gradient_maps is not None:
                # Here the table's frame is that of the maps, whatever the affine.
                to_world = table_to_world(self.affine, "fsl")
                gradient_maps = to_world.T @ gradient_maps @ to_world
            is_many = len(table) > _FEW_VOXELS
            if is_many:
                screen([self.estimator], selection)
            elif self.estimator.settings.knows_sigma:
                selection.require_sigma()
            noise = selection.noise_for(self.estimator)
            self.estimator.train(table, noise, options["jobs"])
            if is_many:
                (rows,) = fit_table(
                    [self.estimator],
                    table,
                    noise,
                    options["jobs"],
                    gradient_maps=gradient_maps,
                )
            else:
                (rows,) = fit_chunk([self.estimator], table, noise, gradient_maps)
        if gradient_maps is not None:
            rows[DEVIATION] = deviation_rows(gradient_maps)
        samples = table[selection.sample(SCREENED_VOXELS)]
        return rows, selection.region, Evidence(selection.notices, samples, selection.sigma)

    def notices(self, rows: Values, evidence: Evidence) -> tuple[str, ...]:
        """What to know before trusting a fit's maps."""
        estimator, used = copy.copy(self.estimator), self.volumes.acquisition
        estimator.notices = list(estimator.notices)
        everywhere = np.ones(len(evidence.samples), bool)
        sample = Selection(
            Scan(evidence.samples, used),
            Volumes(np.arange(len(used)), used, []),
            everywhere,
            everywhere,
            evidence.samples,
            evidence.sigma,
            jobs=self.options["jobs"],
        )
        add_notices([estimator], sample, self.options)
        return (*evidence.notices, *estimator.notices, *estimator.map_notices(rows))

    def attenuation(self, rows: Values, acquisition: Acquisition) -> Array:
        """(voxels, N) S/S0 for these rows of the maps."""
        maps, estimator = rows | {S0.name: np.ones(len(rows[S0.name]))}, self.estimator
        echo_times = estimator.acquisition.echo_time
        return signal_of_fit(
            estimator.model,
            maps,
            estimator.constants,
            echo_times,
            acquisition,
            fitted=estimator.acquisition,
        )
