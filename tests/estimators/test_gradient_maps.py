"""Gradient non-linearity, against fits with each voxel's own true table."""

import numpy as np
import pytest

import dwimaps
from dwimaps.core.maps import Status
from dwimaps.estimators.driver import fit_chunk, fit_table
from dwimaps.estimators.registry import prepare
from dwimaps.models.registry import find_model
from dwimaps.models.settings import Settings
from tests import synthetic

VOXELS = 8
MAPS = np.eye(3) + 0.08 * np.random.default_rng(0).standard_normal((VOXELS, 3, 3))


def felt(acquisition, matrix):
    gradients = acquisition.bvecs @ matrix.T
    lengths = np.linalg.norm(gradients, axis=1)
    directions = gradients / np.maximum(lengths, 1e-9)[:, None]
    bvals = acquisition.bvals * lengths**2
    return dwimaps.Acquisition(bvals, directions, echo_time=acquisition.echo_time)


def made(model, acquisition):
    truth = synthetic.tissue(model, VOXELS)
    signals = [
        dwimaps.predict(model, felt(acquisition, matrix), **{k: x[v] for k, x in truth.items()})
        for v, matrix in enumerate(MAPS)
    ]
    return truth, np.vstack(signals)


@pytest.mark.parametrize("model", ["dti", "dki"])
def test_true_tensors_are_recovered(model):
    truth, signal = made(model, synthetic.clinical())
    estimator = prepare(find_model(model), synthetic.clinical(), Settings())
    chunks = [slice(0, 3), slice(3, VOXELS)]
    (found,) = fit_table([estimator], signal, None, 1, chunks=chunks, gradient_maps=MAPS)
    (nominal,) = fit_table([estimator], signal, None, 1)
    for name, value in truth.items():
        np.testing.assert_allclose(found[name], value, atol=1e-5)
        assert np.abs(nominal[name] - value).max() > 0.1


@pytest.mark.parametrize("model", ["dti", "dki"])
@pytest.mark.parametrize("echoes", [(70, 70), (70, 90)])
def test_noisy_fit_equals_that_with_the_voxels_own_table(model, echoes):
    parts = (
        synthetic.shells({b: 30}, 3, echo_time=te)
        for b, te in zip((1000, 2200), echoes, strict=True)
    )
    acquisition, settings = synthetic.joined(*parts), Settings(uncertainty=True)
    signal = synthetic.rician(made(model, acquisition)[1], 15)
    estimator = prepare(find_model(model), acquisition, settings)
    (found,) = fit_chunk([estimator], signal, None, MAPS)
    assert model == "dti" or (found["status"] & Status.CONSTRAINED).any()
    for voxel, matrix in enumerate(MAPS):
        own = prepare(find_model(model), felt(acquisition, matrix), settings)
        for name, value in fit_chunk([own], signal[[voxel]], None)[0].items():
            np.testing.assert_allclose(found[name][voxel], value[0], 1e-3, 1e-5, err_msg=name)


def test_a_voxel_without_a_usable_matrix_is_flagged():
    broken = MAPS.copy()
    broken[0], broken[1, 0, 0], broken[2, 1, 1] = 0, np.nan, np.inf
    estimator = prepare(find_model("dki"), synthetic.clinical(), Settings(uncertainty=True))
    (found,) = fit_chunk([estimator], made("dki", synthetic.clinical())[1], None, broken)
    assert (found["status"] == Status.NOT_FITTED).tolist() == [True] * 3 + [False] * 5
