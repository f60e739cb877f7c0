"""Robust fits: dropouts are found, and clean samples are kept."""

import numpy as np
import pytest

import dwimaps
from dwimaps.core.maps import Status
from dwimaps.estimators.driver import fit_chunk
from dwimaps.estimators.registry import prepare
from dwimaps.estimators.samples import NoiseLevel
from dwimaps.models.registry import find_model
from dwimaps.models.settings import Settings
from tests import synthetic

VOXELS, SNR, DROPPED = 1000, 30, [7, 13]
THIRTY = synthetic.shells({1000: 30}, 1)
# The model, its acquisition, the model that makes the signal, and the map that is watched.
CASES = [
    ("dti", THIRTY, "dti", "FA"),
    ("dki", synthetic.clinical(), "dki", "FA"),
    ("ball-stick", THIRTY, "ball-stick", "f"),
    ("ivim", synthetic.protocol_for("ivim"), "ivim", "f"),
    ("smt", synthetic.clinical(), "zeppelin-stick", "f"),
]


def exact(model, acquisition, voxels=VOXELS):
    return dwimaps.predict(model, acquisition, **synthetic.tissue(model, voxels))


def dropped(signal, volumes, share=0.3):
    signal = signal.copy()
    signal[:, volumes] *= share
    return signal


def maps(model, acquisition, signal, knows_sigma=True, **settings):
    noise = NoiseLevel.of_magnitudes(np.full(len(signal), 1 / SNR)) if knows_sigma else None
    estimator = prepare(find_model(model), acquisition, Settings(**settings))
    return fit_chunk([estimator], signal, noise)[0]


@pytest.mark.parametrize(("model", "acquisition", "source", "name"), CASES)
@pytest.mark.parametrize("knows_sigma", [True, False])
def test_dropouts_are_undone_and_clean_samples_kept(model, acquisition, source, name, knows_sigma):
    signal = exact(source, acquisition)
    clean, spoilt = (synthetic.rician(x, SNR) for x in (signal, dropped(signal, DROPPED)))
    right, wrong = (maps(model, acquisition, x)[name] for x in (clean, spoilt))
    kept, mended = (maps(model, acquisition, x, knows_sigma, robust=True) for x in (clean, spoilt))
    assert kept["outliers"].mean() < 0.01 * len(acquisition)
    assert np.median(mended["outliers"]) == len(DROPPED)
    assert abs(np.mean(mended[name] - right)) < 0.02
    assert np.abs(mended[name] - right).mean() < np.abs(wrong - right).mean() / 2
    np.testing.assert_array_equal(
        mended["status"] & Status.SAMPLES_LEFT_OUT > 0, mended["outliers"] > 0
    )


@pytest.mark.parametrize("model", ["dti", "tensor"])
@pytest.mark.parametrize("share", [0.0, 0.3, 4.0])
def test_the_result_is_the_fit_without_the_outliers(model, share):
    signal = synthetic.rician(exact("dti", THIRTY, 50), 200)
    robust = maps(model, THIRTY, dropped(signal, DROPPED, share), robust=True, uncertainty=True)
    plain = maps(model, THIRTY, dropped(signal, DROPPED, np.nan), uncertainty=True)
    assert (robust["outliers"] == 2).all()
    for name in ("tensor", "FA_sd", "rmse"):
        np.testing.assert_array_equal(robust[name], plain[name])


def test_of_two_baselines_the_lower_is_left_out():
    acquisition = synthetic.shells({1000: 30}, 2)
    signal = synthetic.rician(dropped(exact("dti", acquisition), [0]), SNR)
    assert np.median(maps("dti", acquisition, signal, robust=True)["S0"]) == pytest.approx(1, 0.01)


def test_baselines_that_the_model_misses_together_are_kept():
    acquisition = synthetic.shells({700: 30, 1400: 30}, 3)
    signal = synthetic.rician(dropped(exact("dti", acquisition), [0, 1, 2], 1.4), 200)
    assert np.median(maps("dti", acquisition, signal, robust=True)["outliers"]) == 0


def test_bic_does_not_depend_on_the_images_unit_through_the_outliers():
    signal = synthetic.rician(exact("dti", THIRTY, 50), 200)
    changes = [
        np.subtract(
            *(maps("dti", THIRTY, unit * x, False, robust=True)["BIC"] for unit in (1e3, 1))
        )
        for x in (signal, dropped(signal, DROPPED))
    ]
    np.testing.assert_allclose(changes, len(THIRTY) * np.log(1e6), rtol=1e-3)


@pytest.mark.parametrize(("model", "acquisition", "source", "name"), CASES)
def test_hopeless_voxels_are_flagged_and_exact_ones_kept(model, acquisition, source, name):
    signal = exact(model, acquisition, 5)
    signal[0], signal[1], signal[2, 9] = 0, np.nan, np.inf
    found = maps(model, acquisition, signal, False, robust=True)
    assert (found["status"][:2] & Status.NOT_FITTED).all()
    assert found["outliers"][2:].tolist() == [0, 0, 0]


def test_too_few_volumes_get_a_notice():
    acquisition = synthetic.shells({1000: 6}, 1)
    result = synthetic.fit("dti", acquisition, exact("dti", acquisition, 4), robust=True)
    assert not result["outliers"].any()
    assert any("can find no outliers" in notice for notice in result.notices)
