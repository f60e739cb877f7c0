import nibabel as nib
import numpy as np
import pytest

import dwimaps
from dwimaps.core.grid import Grid
from dwimaps.core.maps import MapInfo, Maps
from dwimaps.regions.model_maps import tissue_weights
from tests import heads, synthetic

WATER = np.array([0.0, 0.2, 0.5, 1.0]).reshape(4, 1, 1)
# A voxel of pure water has no tissue, and a fit leaves any value there.
FA = np.array([0.7, 0.6, 0.4, 0.05]).reshape(4, 1, 1)
TISSUE_MEAN = (0.7 + 0.8 * 0.6 + 0.5 * 0.4) / 2.3


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder, acquisition = tmp_path_factory.mktemp("maps"), synthetic.shells({500: 12, 1200: 12}, 2)
    signal = np.broadcast_to(np.exp(-acquisition.bvals / 1000), (4, 1, 1, 26))
    dwimaps.fit(
        dwimaps.Scan(signal, acquisition, np.eye(4)), "dti,fwdti", output=folder, report=False
    )
    for name, values in (("fwdti/f_csf", WATER), ("fwdti/FA", FA), ("dti/FA", FA)):
        nib.save(nib.Nifti1Image(values, np.eye(4)), folder / f"{name}.nii.gz")
    return folder


def test_only_the_tissues_maps_of_a_model_with_free_water_are_weighted(maps, notices):
    rows = dwimaps.stats(maps, np.ones(FA.shape), tissue_weighted=True)
    means = {(row["model"], row["map"]): row["mean"] for row in rows}
    assert means["fwdti", "FA"] == pytest.approx(TISSUE_MEAN)
    assert means["fwdti", "f_csf"] == pytest.approx(WATER.mean())
    assert means["dti", "FA"] == pytest.approx(FA.mean())
    assert [(x.level.name, "no effect on dti" in x) for x in notices] == [("NOTE", True)]
    dwimaps.stats(maps / "dti", np.ones(FA.shape), tissue_weighted=True)
    assert notices[1].level.name == "WARNING"


def test_water_beside_a_tract_does_not_lower_its_profile(maps, tmp_path):
    path = heads.write_tck(tmp_path / "t.tck", [np.array([(1.5, 0, 0), (2.4, 0, 0)])])
    rows = dwimaps.stats(maps / "fwdti", tracts=path, points=2, tissue_weighted=True)
    found = [row["mean"] for row in rows if row["map"] == "FA"]
    assert found == pytest.approx([(0.8 * 0.6 + 0.5 * 0.4) / 1.3, 0.4], abs=1e-6)


@pytest.mark.parametrize(
    ("model", "names", "weighted"),
    [
        ("noddi", "NDI NDI_sd FWF FWF_sd S0", "NDI NDI_sd"),
        ("axons", "f f_total f_total_sd f_csf f_cells", "f f_cells"),
        ("ball-stick-csf-dot", "f f_csf f_dot rmse", "f"),
    ],
)
def test_maps_of_the_whole_voxel_are_not_weighted(model, names, weighted):
    rows = dict.fromkeys(names.split(), np.array([0.25]))
    maps = Maps(Grid((1,)), np.ones(1, bool), rows, dict.fromkeys(rows, MapInfo("", "")))
    assert tissue_weights(model, maps) == dict.fromkeys(weighted.split(), 0.75)
