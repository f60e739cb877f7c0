"""`--orientation fsl` and `--grad-dev`, which both speak in the bvec file's frame."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

import dwimaps
import dwimaps.dipy
from dwimaps.dipy.workflow import FitFlow
from tests import synthetic
from tests.pipeline.scans import ACQUISITION, SHAPE, image, oblique_affine, write_phantom

TENSOR = synthetic.rotation(3) @ np.diag([1.6, 0.5, 0.3]) @ synthetic.rotation(3).T


def written_vectors(dwi):
    return np.loadtxt(dwi.with_name("dwi.bvec")).T


def description(path):
    return nib.load(path).header["descrip"].item().decode()


@pytest.mark.parametrize("sign", [1, -1])
def test_fsl_maps_equal_a_fit_in_the_bvec_frame_and_predict_as_before(tmp_path, sign):
    dwi = write_phantom(tmp_path, affine=oblique_affine(sign))
    models, vectors = ["dti", "dki", "boat-stick"], written_vectors(dwi)
    dwimaps.fit(dwi, models, orientation="fsl", output=tmp_path / "fsl", report=False)
    stored = {name: dwimaps.load_result(tmp_path / "fsl" / name) for name in models}
    peer = TensorModel(gradient_table(ACQUISITION.bvals, bvecs=vectors)).fit(image(dwi))
    upper = 1000 * peer.quadratic_form[..., *np.triu_indices(3)]
    np.testing.assert_allclose(stored["dti"]["tensor"], upper, atol=2e-3)
    for axes, limit in (stored["dti"]["V1"], 0.2), (stored["boat-stick"]["direction"], 3):
        assert (
            synthetic.angles(axes[:4].reshape(-1, 3), peer.evecs[:4, ..., 0].reshape(-1, 3)).max()
            < limit
        )
    bare = dwimaps.Scan(image(dwi), dwimaps.Acquisition(ACQUISITION.bvals, vectors))
    kurtosis = dwimaps.fit(bare, "dki", method="wls")["kurtosis_tensor"]
    turned = dwimaps.fit(dwi, "dki", method="wls", orientation="fsl")["kurtosis_tensor"]
    np.testing.assert_allclose(turned, kurtosis, atol=1e-3)
    world = dwimaps.fit(dwi, models)
    for name in models:
        np.testing.assert_allclose(stored[name].predict(), world[name].predict(), rtol=1e-4)
    np.testing.assert_array_equal(stored["dti"]["color_FA"], world["dti"]["color_FA"])


def test_only_results_with_turned_maps_get_the_new_format(dwi, tmp_path):
    results = dwimaps.fit(dwi, "dti,adc", orientation="fsl", output=tmp_path / "maps")
    assert [result.metadata["format"] for result in results.values()] == [2, 1]
    with pytest.raises(dwimaps.InputError, match="--force"):
        dwimaps.fit(dwi, "dti", output=tmp_path / "maps")
    record = results["dti"].metadata | {"bvec_to_world": [[1, 0], [0, 1]]}
    (tmp_path / "maps/dti/fit.json").write_text(json.dumps(record), "utf-8")
    with pytest.raises(dwimaps.InputError, match="bvec_to_world"):
        dwimaps.load_result(tmp_path / "maps/dti")


def test_headers_state_unit_and_frame(dwi, tmp_path):
    dwimaps.fit(dwi, "dti", output=tmp_path / "a", report=False)
    dwimaps.fit(dwi, "dti", orientation="fsl", units="mm2/s", output=tmp_path / "b", report=False)
    tables = dwi.with_name("dwi.bval"), dwi.with_name("dwi.bvec")
    FitFlow().run(dwi, *tables, "none", orientation="fsl", out_dir=tmp_path / "c")
    assert description(tmp_path / "a/dti/MD.nii.gz") == "MD, in um^2/ms"
    assert description(tmp_path / "a/dti/V1.nii.gz") == "V1, no unit; world frame (RAS)"
    for folder in "bc":
        stated = description(tmp_path / folder / "dti/tensor.nii.gz")
        assert stated == "tensor, in mm^2/s; FSL bvec frame; xx xy xz yy yz zz"


def test_bids_sidecars_state_the_frame(dwi, tmp_path):
    (folder := tmp_path / "study/sub-01/dwi").mkdir(parents=True)
    for ending in ("nii.gz", "bval", "bvec"):
        shutil.copy(dwi.with_name(f"dwi.{ending}"), folder / f"sub-01_dwi.{ending}")
    options = {"orientation": "fsl", "grad_dev": np.zeros((*SHAPE, 9)), "exclude": "5-9"}
    for status in ("fitted", "skipped"):
        (outcome,) = dwimaps.run_bids(tmp_path / "study", tmp_path / "out", mask="none", **options)
        assert (outcome["status"], outcome["models"]) == (status, ["dti", "dki"])
    for name, frame in ("v1", "bvec"), ("colorfa", "xyz"):
        path = tmp_path / f"out/sub-01/dwi/sub-01_model-dti_param-{name}_dwimap.json"
        assert json.loads(path.read_text("utf-8"))["OrientationEncoding"]["Reference"] == frame


def deviating_scan(folder, sign, kurtosis):
    """A scan made with each voxel's true gradients, and its nine volumes of deviation."""
    affine = oblique_affine(sign)
    vectors = written_vectors(write_phantom(folder, affine=affine))
    nine = np.random.default_rng(0).uniform(-0.08, 0.08, (*SHAPE, 9)).astype(np.float32)
    samples = np.empty((*SHAPE, len(vectors)), np.float32)
    for voxel in np.ndindex(SHAPE):
        true = vectors @ (np.eye(3) + nine[voxel].reshape(3, 3, order="F")).T
        decay = ACQUISITION.bvals / 1000 * np.einsum("ni,ij,nj->n", true, TENSOR, true)
        samples[voxel] = 100 * np.exp(-decay + kurtosis * decay**2 / 6)
    nib.save(nib.Nifti1Image(nine, affine), folder / "grad_dev.nii.gz")
    return write_phantom(folder, samples, affine), folder / "grad_dev.nii.gz"


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("model", "kurtosis"), [("dti", 0), ("dki", 0.4)])
def test_grad_dev_is_undone_exactly(tmp_path, cli, sign, model, kurtosis):
    dwi, grad_dev = deviating_scan(tmp_path, sign, kurtosis)
    options = ["-m", model, "--mask", "none", "--orientation", "fsl", "--no-report"]
    assert cli("fit", dwi, "--grad-dev", grad_dev, *options, "-o", tmp_path / "maps").status == 0
    result = dwimaps.load_result(tmp_path / "maps" / model)
    assert np.abs(result["tensor"] - TENSOR[np.triu_indices(3)]).max() < 1e-3
    if model == "dki":
        np.testing.assert_allclose(result["MK"], kurtosis, atol=2e-3)
    np.testing.assert_allclose(result.predict(), image(dwi), rtol=1e-3)
    assert np.abs(dwimaps.fit(dwi, model)["MD"] - 0.8).max() > 0.05
    region = dwimaps.fit(dwi, model, grad_dev=nib.load(grad_dev), fa_min=0.68)
    assert 0 < region["mask"].sum() < region["mask"].size
    np.testing.assert_allclose(region["MD"][region["mask"]], 0.8, atol=1e-3)


@pytest.mark.parametrize("name", ["dti", "tensor"])
@pytest.mark.parametrize("affine", [None, oblique_affine()])
def test_a_dipy_model_takes_grad_dev_in_its_tables_frame(tmp_path, affine, name):
    dwi, grad_dev = deviating_scan(tmp_path, 1, 0)
    table = gradient_table(ACQUISITION.bvals, bvecs=written_vectors(dwi))
    model = dwimaps.dipy.Model(table, name, grad_dev=image(grad_dev), affine=affine)
    fit = model.fit(image(dwi))
    assert np.abs(1000 * fit.quadratic_form - TENSOR).max() < 1e-3
    np.testing.assert_allclose(fit.predict(table, S0=100), image(dwi), rtol=1e-3)


def test_models_of_every_kind_share_a_run_with_grad_dev(tmp_path):
    dwi, grad_dev = deviating_scan(tmp_path, -1, 0)
    options = {"grad_dev": grad_dev, "orientation": "fsl", "output": tmp_path / "maps"}
    dwimaps.fit(dwi, "adc,tensor,dti", **options)
    tensor, adc = (dwimaps.load_result(tmp_path / "maps" / name) for name in ("tensor", "adc"))
    assert np.abs(tensor["tensor"] - TENSOR[np.triu_indices(3)]).max() < 1e-3
    np.testing.assert_allclose(tensor.predict(), image(dwi), rtol=1e-3)
    assert max(tensor.metadata["signal"]["rms_residual"]) < 1e-2
    table = dwimaps.Acquisition(ACQUISITION.bvals, written_vectors(dwi))
    decay = table.bvals / 1000 * np.einsum("ni,ij,nj->n", table.bvecs, TENSOR, table.bvecs)
    linear = synthetic.fit("adc", table, np.exp(-decay)[None])
    np.testing.assert_allclose(adc["ADC"], linear["ADC"][0], rtol=2e-3)


def test_another_grad_dev_is_another_fit(dwi, tmp_path):
    options = {"output": tmp_path / "maps", "report": False}
    dwimaps.fit(dwi, "dti", grad_dev=np.zeros((*SHAPE, 9)), **options)
    with pytest.raises(dwimaps.InputError, match="--force"):
        dwimaps.fit(dwi, "dti", grad_dev=np.full((*SHAPE, 9), 0.01), **options)


@pytest.mark.parametrize(
    ("values", "message"),
    [(np.eye(3).ravel(), r"not I \+ L"), (np.full(9, np.nan), "NaN"), (np.zeros(6), "9 values")],
)
def test_an_implausible_grad_dev_is_refused(dwi, values, message):
    with pytest.raises(dwimaps.InputError, match=message):
        dwimaps.fit(dwi, "dti", grad_dev=np.tile(values, (*SHAPE, 1)))
