"""Training and mapping with the posterior, on 288 volumes and on a brain of HCP's size."""

import os
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

import dwimaps
from dwimaps.estimators.driver import fit_table
from dwimaps.estimators.posterior.training import train
from dwimaps.estimators.registry import prepare
from dwimaps.estimators.samples import NoiseLevel
from dwimaps.models.registry import find_model
from dwimaps.models.settings import Settings
from tests import synthetic
from tests.benchmarks.harness import Row, best_time
from tests.benchmarks.whole_brain import HCP_SHAPE, fit, write_scan

VOXELS = 400_000


def formula(name):
    acquisition = synthetic.hcp()
    estimator = prepare(find_model(name, "any"), acquisition, Settings())
    exact = dwimaps.predict(
        "zeppelin-stick", acquisition, **synthetic.tissue("zeppelin-stick", 4000)
    )
    table = np.tile(synthetic.rician(exact, 30).astype(np.float32), (VOXELS // 4000, 1))
    noise = NoiseLevel.of_magnitudes(np.full(VOXELS, 1 / 30))
    estimator.train(table, noise, 2)
    seconds = best_time(lambda: train(replace(estimator.recipe, seed=1), 2), 1)
    yield Row(f"{name}: seconds to train", f"{seconds:.1f} s", "", seconds, 20, False)
    rate = VOXELS / best_time(lambda: fit_table([estimator], table, noise, 2))
    yield Row(f"{name}: voxels/s, features included", f"{rate:,.0f}", "", rate, 200_000)


def run():
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("standard", "zeppelin-cylinder"):
            yield from formula(name)
        small, whole = Path(scratch) / "small", Path(scratch) / "whole"
        write_scan(small, (24, 24, 24)), write_scan(whole, HCP_SHAPE)
        with mock.patch.dict(os.environ, DWIMAPS_CACHE_DIR=f"{scratch}/cache"):
            seconds = fit(small, "dwi.nii", "-m", "axons")[0]
            yield Row(
                "axons, first run, nothing cached: s", f"{seconds:.0f} s", "", seconds, 45, False
            )
            for name in ("axons", "standard"):
                fit(small, "dwi.nii", "-m", name)
                seconds, memory = fit(whole, "dwi.nii.gz", "-m", name)
                yield Row(f"{name}, HCP, .nii.gz: s", f"{seconds:.1f} s", "", seconds, 25, False)
                yield Row(f"{name}, HCP: peak GB", f"{memory:.2f} GB", "", memory, 2, False)
