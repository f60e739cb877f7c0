"""dti and dki against DIPY's own models, and through DIPY's own tools, on a real brain."""

import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.reconst import dki, dti
from dipy.reconst.cross_validation import kfold_xval
from dipy.tracking.local_tracking import LocalTracking
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.utils import seeds_from_mask

from dwimaps.core.arrays import spiral_directions
from dwimaps.dipy import Model

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07")

SINGLE_PRECISION = 2e-5


def assert_close(ours, theirs, voxels, tolerance=SINGLE_PRECISION):
    assert ours.shape == theirs.shape
    assert ours.dtype == np.float64
    scale = np.abs(theirs[voxels]).mean()
    np.testing.assert_allclose(ours[voxels], theirs[voxels], tolerance, tolerance * scale)


def both(scan, name, dipy_model):
    ours = Model(scan.gtab, name, fit_method="WLS").fit(scan.data, mask=scan.mask)
    theirs = dipy_model(scan.gtab, return_S0_hat=True).fit(scan.data, mask=scan.mask)
    unclipped = scan.mask & (ours.status == 0)
    assert unclipped.sum() > 0.9 * scan.mask.sum() > 1000
    return scan, ours, theirs, unclipped


@pytest.fixture(scope="module")
def tensors(brain):
    return both(brain(1500), "dti", dti.TensorModel)


@pytest.fixture(scope="module")
def kurtoses(brain):
    return both(brain(3000), "dki", dki.DiffusionKurtosisModel)


@pytest.mark.parametrize(
    "name",
    [
        *("fa", "md", "ad", "rd", "evals", "quadratic_form", "color_fa", "trace", "S0_hat"),
        *("ga", "mode", "planarity", "linearity", "sphericity"),
    ],
)
def test_tensor_attributes_are_dipys(tensors, name):
    _, ours, theirs, voxels = tensors
    with np.errstate(invalid="ignore"):  # DIPY's measures of shape are 0/0 outside the mask.
        assert_close(getattr(ours, name), getattr(theirs, name), voxels)


def test_axes_are_columns_in_the_tables_frame(tensors):
    scan, ours, theirs, voxels = tensors
    cosines = np.abs((ours.evecs * theirs.evecs).sum(axis=-2))
    assert cosines[voxels].min() > 0.9999
    assert ours.directions.shape == theirs.directions.shape
    assert not ours.evecs[~scan.mask].any()


def test_tensor_methods_are_dipys(tensors):
    scan, ours, theirs, voxels = tensors
    assert isinstance(ours, dti.TensorFit)
    assert_close(ours.odf(default_sphere), theirs.odf(default_sphere), voxels, 1e-3)
    assert_close(ours.adc(default_sphere), theirs.adc(default_sphere), voxels)
    assert_close(ours.lower_triangular(), theirs.lower_triangular(), voxels)
    for s0 in (1, 250.0, np.maximum(scan.data[..., 0], 1)):
        expected = theirs.predict(scan.gtab, S0=s0)
        assert_close(ours.predict(scan.gtab, S0=s0), expected, voxels)
        assert_close(ours.model.predict(ours.model_params, S0=s0), expected, voxels)


@pytest.mark.parametrize("fitted_s0", [False, True])
@pytest.mark.parametrize(
    ("name", "dipy_model"), [("dti", dti.TensorModel), ("dki", dki.DiffusionKurtosisModel)]
)
def test_the_default_s0_is_dipys(kurtoses, name, dipy_model, fitted_s0):
    scan, *_, voxels = kurtoses
    voxel = scan.data[voxels][0]
    ours = Model(scan.gtab, name, method="wls", return_S0_hat=fitted_s0).fit(voxel)
    theirs = dipy_model(scan.gtab, return_S0_hat=fitted_s0).fit(voxel)
    assert_close(ours.predict(scan.gtab), theirs.predict(scan.gtab), ...)


@pytest.mark.parametrize("name", ["fa", "md", "evals", "quadratic_form", "kt", "kfa"])
def test_kurtosis_attributes_are_dipys(kurtoses, name):
    _, ours, theirs, voxels = kurtoses
    assert_close(getattr(ours, name), getattr(theirs, name), voxels)


def test_kurtosis_methods_are_dipys(kurtoses):
    scan, ours, theirs, voxels = kurtoses
    # DIPY's closed forms take eigenvalues within 2.5% of each other to be equal.
    apart = voxels & (ours.evals[..., 1:] < 0.95 * ours.evals[..., :-1]).all(axis=-1)
    for name in ("ak", "rk", "mkt", "rtk"):
        assert_close(getattr(ours, name)(), getattr(theirs, name)(), apart, 1e-4)
    assert_close(ours.akc(default_sphere), theirs.akc(default_sphere), voxels, 1e-3)
    assert_close(ours.predict(scan.gtab, S0=100.0), theirs.predict(scan.gtab, S0=100.0), voxels)


def test_mk_is_dipys_or_else_the_mean_of_dipys_directional_kurtosis(kurtoses):
    _, ours, theirs, voxels = kurtoses
    errors = np.abs(ours.mk(0, 3) - theirs.mk(min_kurtosis=0, max_kurtosis=3))[voxels]
    assert np.median(errors) < 1e-4
    worst = np.argsort(errors)[-30:]
    sphere = Sphere(xyz=spiral_directions(20_000))
    along = dki.apparent_kurtosis_coef(
        theirs.model_params[voxels][worst], sphere, min_kurtosis=None
    )
    np.testing.assert_allclose(ours[voxels][worst].mk(None, None), along.mean(axis=1), atol=1e-4)


def test_only_dipys_names_clip(kurtoses):
    scan, ours, _, voxels = kurtoses
    assert ours.RK[voxels].min() < -3 / 7 == ours.rk()[voxels].min()
    assert np.array_equal(ours.rk(None, None), ours.RK, equal_nan=True)
    assert not ours.mk(min_kurtosis=0.2)[~scan.mask].any()


def test_kfold_xval_needs_only_the_model_changed(brain):
    scan = brain(3000)
    data = scan.data[scan.mask][::10]
    predictions = []
    for model in (Model(scan.gtab, "dti"), dti.TensorModel(scan.gtab)):
        np.random.seed(0)  # noqa: NPY002 - it is what DIPY draws its folds from.
        predictions.append(kfold_xval(model, data, 5))
    errors = np.abs(predictions[0] / predictions[1] - 1).max(axis=1)
    assert np.percentile(errors, 95) < SINGLE_PRECISION


@pytest.mark.filterwarnings("ignore:Using EuDXDirectionGetter")
def test_peaks_lead_to_the_same_streamlines(tensors):
    scan, ours, _, voxels = tensors
    # Tracking needs depth, and the scan's slices are not adjacent.
    data, white = (np.repeat(x, 3, axis=2) for x in (scan.data, voxels & (ours.fa > 0.5)))
    seeds = seeds_from_mask(white & [False, True, False], np.eye(4), density=1)
    tracts = []
    for model in (Model(scan.gtab, "dti"), dti.TensorModel(scan.gtab)):
        peaks = peaks_from_model(model, data, default_sphere, 0.5, 25, mask=white, npeaks=1)
        stop = ThresholdStoppingCriterion(model.fit(data, mask=white).fa, 0.3)
        tracts.append(list(LocalTracking(peaks, stop, seeds, np.eye(4), step_size=0.5)))
    assert len(tracts[0]) == len(tracts[1]) > 100
    assert max(map(len, tracts[0])) > 10
    for line, expected in zip(*tracts, strict=True):
        np.testing.assert_allclose(line, expected, atol=1e-4)


def test_peaks_survive_empty_and_clipped_voxels(tensors):
    scan, ours, *_ = tensors
    clipped = scan.data[ours.status == 8][:3]
    data = np.vstack([clipped, np.zeros(len(scan.gtab.bvals))])
    peaks = peaks_from_model(Model(scan.gtab, "dti"), data, default_sphere, 0.5, 25)
    assert (peaks.peak_indices[:, 0] >= 0).tolist() == [True, True, True, False]
