"""MRtrix3 reads our tensors as they are."""

import numpy as np
import pytest

import dwimaps
from tests import synthetic
from tests.pipeline.scans import ACQUISITION, SHAPE, image, oblique_affine, write_phantom


@pytest.mark.parametrize("sign", [1, -1])
def test_tensors_in_mrtrix_order_and_frame(mrtrix, tmp_path, sign):
    tissue = synthetic.tissue("dki", int(np.prod(SHAPE)))
    samples = 500 * dwimaps.predict("dki", ACQUISITION, **tissue).reshape(*SHAPE, -1)
    dwi = write_phantom(tmp_path, samples.astype(np.float32), oblique_affine(sign))
    ours = dwimaps.fit(dwi, "dki", units="mm2/s", output=tmp_path, report=False)
    fa, v1, tensor, kurtosis = (tmp_path / f"{name}.nii" for name in ("fa", "v1", "d", "w"))
    mrtrix(
        "tensor2metric",
        tmp_path / "dki/tensor.nii.gz",
        "-fa",
        fa,
        "-vector",
        v1,
        "-modulate",
        "none",
    )
    np.testing.assert_allclose(image(fa), ours["FA"], atol=1e-5)
    assert synthetic.angles(image(v1), ours["V1"]).max() < 0.01
    mrtrix(
        "dwi2tensor",
        dwi,
        tensor,
        "-dkt",
        kurtosis,
        "-fslgrad",
        tmp_path / "dwi.bvec",
        tmp_path / "dwi.bval",
    )
    np.testing.assert_allclose(image(tensor), ours["tensor"], atol=2e-8)
    # Depending on its version, MRtrix stores W itself or MD² W.
    theirs = image(kurtosis)
    theirs = theirs / ours["MD"][..., None] ** 2 if np.abs(theirs).max() < 1e-3 else theirs
    np.testing.assert_allclose(theirs, ours["kurtosis_tensor"], atol=1e-3)
