"""`noise_floor` reaches the DIPY class and the workflow."""

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table

import dwimaps
from dwimaps.dipy.workflow import FitFlow
from tests.dipy_front.test_workflow import BVAL, BVEC, DWI, values

NOISE = {"noise": "rician", "sigma": 10}


def test_a_value_and_a_map_give_the_same_fit_everywhere(tmp_path):
    image, floor = nib.load(DWI), tmp_path / "floor.nii"
    nib.save(nib.Nifti1Image(np.full(image.shape[:3], 40.0), image.affine), floor)
    wanted, plain = (
        dwimaps.fit(DWI, "dti", bval=BVAL, bvec=BVEC, noise_floor=x, **NOISE)["MD"] / 1000
        for x in (40, None)
    )
    assert np.nanmedian(wanted) > 1.01 * np.nanmedian(plain)
    table = gradient_table(np.loadtxt(BVAL), bvecs=np.nan_to_num(np.loadtxt(BVEC)))
    for given in (40, values(floor)):
        fit = dwimaps.dipy.Model(table, "dti", noise_floor=given, **NOISE).fit(values(DWI))
        np.testing.assert_allclose(fit.md, wanted, rtol=1e-3)
    for name, given in (("value", "40"), ("map", str(floor))):
        out = tmp_path / name
        FitFlow().run(DWI, BVAL, BVEC, "none", ["dti"], out_dir=out, noise_floor=given, **NOISE)
        np.testing.assert_allclose(values(out / "dti/MD.nii.gz"), wanted, rtol=1e-3)
        assert str(tmp_path) not in (out / "dti/maps.json").read_text("utf-8")
