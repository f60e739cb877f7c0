"""Where the shapes of b-tensors come from."""

import json

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

import dwimaps
from dwimaps import Acquisition, InputError
from dwimaps.core.acquisition import as_acquisition, from_record, to_record, trace_images
from dwimaps.core.nominal import nominal_protocol
from dwimaps.core.protocol import Mismatch, matching_volumes
from dwimaps.dipy import Model
from dwimaps.io.table_writer import write_tables
from tests import synthetic
from tests.models.test_b_tensors import AXIS, bundles

TABLE = synthetic.of_shapes({shape: {700: 15, 2000: 15} for shape in (1, 0, -0.5)}, 2)


def write(stem, table=TABLE):
    stem.parent.mkdir(parents=True, exist_ok=True)
    signal = np.ones(len(table)) if table.bvecs is None else bundles(table, AXIS)[0]
    samples = synthetic.rician(np.tile(signal, (3, 3, 2, 1)), 100).astype("f4")
    nib.save(nib.Nifti1Image(1000 * samples, np.eye(4)), path := stem.with_suffix(".nii.gz"))
    write_tables(stem, table, np.eye(4))
    return path


@pytest.mark.parametrize("vector", [(0, 0, 0), (np.nan,) * 3, (0.3, 0.1, 0), (0, 0, 1)])
def test_a_spherical_volume_needs_no_vector(vector):
    table = Acquisition([100, 1000, 1000], [vector, (1, 0, 0), vector], b_delta=[0, 1, 0.004])
    assert not (trace_images(table) | table.baselines).any()
    assert [(shell.b, shell.b_delta) for shell in table.shells] == [(100, 0), (1000, 1), (1000, 0)]
    np.testing.assert_array_equal(from_record(to_record(table)).b_delta, [0, 1, 0])
    assert "b_delta" not in to_record(table[[1]])


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([1, 1.2], "volume 1 .* is 1.2, outside"),
        (-1, "outside −0.5 to 1"),
        ([1, np.nan], "is nan"),
        ([1, 0, 0], "3 b-tensor shapes for 2"),
    ],
)
def test_a_bad_shape_is_refused(shapes, message):
    with pytest.raises(InputError, match=message):
        Acquisition([0, 1000], b_delta=shapes)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("dwi.bshape", "\n".join(map(str, TABLE.b_delta)).encode()),
        ("DWI.BSHAPE", "\t".join(map(str, TABLE.b_delta)).encode("utf-16")),
        (
            "dwi.bshape",
            ";".join(map(str, TABLE.b_delta)).replace(".", ",").encode("utf-8-sig") + b"\r\n",
        ),
        ("dwi.bshape", ", ".join(f"{x:e}" for x in TABLE.b_delta).encode()),
    ],
)
def test_the_file_is_found_and_read_as_a_bval_is(name, text, tmp_path):
    image = write(tmp_path / "dwi")
    (tmp_path / "dwi.bshape").unlink()
    (tmp_path / name).write_bytes(text)
    np.testing.assert_array_equal(dwimaps.load(image).acquisition.b_delta, TABLE.b_delta)
    (tmp_path / name).write_text("1 0 1")
    with pytest.raises(InputError, match=f"{name}: There are 3 b-tensor shapes for 92"):
        dwimaps.load(image)


def test_series_take_a_value_each_and_keep_the_linear_ones_timing(tmp_path, cli):
    linear = write(
        tmp_path / "a", synthetic.shells({700: 15, 2000: 15}, 2, small_delta=10, big_delta=30)
    )
    spherical = write(tmp_path / "b", Acquisition(np.repeat([0, 700, 2000], 4)))
    (tmp_path / "b.bvec").unlink()
    found = json.loads(
        cli(
            "check",
            linear,
            spherical,
            "--bshape",
            1,
            "--bshape",
            0,
            "--json",
            "-m",
            "qti,zeppelin-cylinder",
        ).out
    )
    assert [(x["b"], x["b_delta"]) for x in found["shells"]] == [
        (700, 1),
        (700, 0),
        (2000, 1),
        (2000, 0),
    ]
    assert all(model["can_fit"] for model in found["models"].values())
    assert not any("trace" in notice for notice in found["notices"])
    assert "-0.5" in cli("check", linear, "--bshape", "-0.5", "-m", "dti").out


def test_a_study_inherits_its_shapes(tmp_path):
    study = tmp_path / "study"
    image = write(study / "sub-01" / "dwi" / "sub-01_dwi")
    image.with_name("sub-01_dwi.bshape").rename(study / "dwi.bshape")
    (study / "dataset_description.json").write_text('{"Name": "a", "BIDSVersion": "1.9.0"}')
    np.testing.assert_array_equal(dwimaps.load(image).acquisition.b_delta, TABLE.b_delta)
    dwimaps.run_bids(study, tmp_path / "maps", "participant", mask="none", report=False)
    assert list((tmp_path / "maps").rglob("*model-qti_param-ufa_dwimap.nii.gz"))


def test_a_study_takes_a_shape_as_the_command_line_gives_it(tmp_path):
    study, maps = tmp_path / "study", tmp_path / "maps"
    write(study / "sub-01" / "dwi" / "sub-01_dwi")
    (study / "dataset_description.json").write_text('{"Name": "a", "BIDSVersion": "1.9.0"}')
    dwimaps.run_bids(study, maps, "participant", mask="none", report=False, bshape="1")
    assert list(maps.rglob("*model-tensor*")) + list(maps.rglob("*model-dti*"))
    assert not list(maps.rglob("*model-qti*"))


def test_dipys_b_tensors_give_shapes_and_axes():
    anywhere = np.tile([1.0, 0, 0], (len(TABLE), 1))
    gtab = gradient_table(TABLE.bvals, bvecs=anywhere, btens=1000 * synthetic.b_tensors(TABLE))
    np.testing.assert_allclose(
        synthetic.b_tensors(as_acquisition(gtab)), synthetic.b_tensors(TABLE), atol=1e-9
    )
    signal = bundles(TABLE, AXIS)
    fit = Model(gtab, "qti").fit(signal)
    np.testing.assert_allclose(fit.uFA, synthetic.fit("qti", TABLE, signal)["uFA"], rtol=1e-5)
    np.testing.assert_allclose(fit.predict(gtab), signal, atol=0.02)
    named = gradient_table([0, 1000, 1000], bvecs=np.eye(3), btens=np.array(["LTE", "PTE", "CTE"]))
    np.testing.assert_allclose(as_acquisition(named).b_delta, [1, -0.5, 0.5])
    gtab.btens[5] = np.diag([400, 250, 50])
    with pytest.raises(InputError, match=r"volume 5 .* no axis of symmetry"):
        Model(gtab, "dti")


def test_another_shape_is_another_protocol():
    other = Acquisition(
        TABLE.bvals, TABLE.bvecs, b_delta=np.where(TABLE.b_delta < 0, 1, TABLE.b_delta)
    )
    assert nominal_protocol(other)[0] != nominal_protocol(TABLE)[0]
    with pytest.raises(Mismatch, match="700"):
        matching_volumes(TABLE, other)
    np.testing.assert_array_equal(
        TABLE.b_delta[matching_volumes(TABLE, TABLE[::-1])], TABLE.b_delta[::-1]
    )


@pytest.mark.parametrize("word", ["planar", "-0,5", "1,-0.5"])
def test_a_word_for_a_shape_is_told_the_numbers(word, tmp_path):
    with pytest.raises(InputError, match=r"neither a number nor a file\. Give 1 for linear"):
        dwimaps.load(write(tmp_path / "dwi"), bshape=word)
