"""The Python interface, as the manual promises it."""

import json
import subprocess
import sys
import threading

import joblib
import nibabel as nib
import numpy as np
import pytest

import dwimaps
from dwimaps import InputError
from dwimaps.core import parallel
from tests import synthetic
from tests.pipeline.scans import ACQUISITION, FIBRE, SHAPE, image, phantom

COMMON = {"mask", "S0", "rmse", "BIC", "status"}


def test_every_public_name_resolves():
    assert all(getattr(dwimaps, name) for name in dwimaps.__all__)
    assert issubclass(InputError, ValueError)


def test_help_imports_nothing_heavy():
    script = "import sys, dwimaps.cli; print({'numpy', 'numba', 'dipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize("shape", [(), (1,), (7,), (3, 2), (2, 3, 2), (2, 1, 2, 2)])
def test_any_leading_shape_is_fitted_saved_and_loaded(shape, tmp_path, capsys):
    samples = phantom((int(np.prod(shape)),)).reshape(*shape, -1)
    result = dwimaps.fit(dwimaps.Scan(samples, ACQUISITION), "ball-stick")
    assert set(result) == {"f", "d_par", "direction"} | COMMON
    assert (result["f"].shape, result["direction"].shape) == (shape, (*shape, 3))
    np.testing.assert_allclose(
        np.sqrt(np.mean((result.predict() - samples) ** 2, -1)), result["rmse"], rtol=1e-4
    )
    result.save(tmp_path)
    loaded = dwimaps.load_result(tmp_path / "ball-stick")
    for name in result:
        np.testing.assert_array_equal(loaded[name], result[name], strict=True)
    np.testing.assert_array_equal(loaded.predict(), result.predict())
    assert loaded.metadata == result.metadata
    assert capsys.readouterr() == ("", "")


def test_format_1(dwi, tmp_path):
    mask = np.indices(SHAPE)[1] < 3
    dwimaps.fit(dwi, "dki", mask=mask, output=tmp_path, uncertainty=True)
    record = json.loads((tmp_path / "dki" / "fit.json").read_text(encoding="utf-8"))
    assert (record["format"], record["version"]) == (1, dwimaps.__version__)
    assert record["options"]["method"] == "constrained"
    assert record["maps"]["MD_sd"]["unit"] == "µm²/ms"
    files = {path.name.removesuffix(".nii.gz") for path in (tmp_path / "dki").glob("*.nii.gz")}
    assert (
        files == set(record["maps"]) >= COMMON | {"K_app", "kurtosis_tensor", "color_FA", "FA_sd"}
    )
    for name in files:
        stored = nib.load(tmp_path / "dki" / f"{name}.nii.gz")
        assert stored.get_data_dtype() == np.float32
        np.testing.assert_array_equal(stored.affine, nib.load(dwi).affine)
        assert not stored.get_fdata()[~mask].any()


def test_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / "fit.json").write_text('{"format": 3, "version": "9.1"}', encoding="utf-8")
    with pytest.raises(InputError, match=r"format 3, from dwimaps 9\.1"):
        dwimaps.load_result(tmp_path)


def test_units_change_the_maps_but_not_the_prediction(dwi):
    usual, si = (dwimaps.fit(dwi, "dki", units=units) for units in ("um2/ms", "mm2/s"))
    for name in ("MD", "tensor", "D_app"):
        np.testing.assert_allclose(si[name], usual[name] / 1000, rtol=1e-6)
    np.testing.assert_array_equal(si["MK"], usual["MK"])
    np.testing.assert_allclose(si.predict(), usual.predict(), rtol=1e-5)
    assert si.metadata["maps"]["MD"]["unit"] == "mm²/s"


def test_results_are_the_same_bits_for_any_jobs():
    scan = dwimaps.Scan(phantom((9, 50, 40)), ACQUISITION)
    one, three = (
        dwimaps.fit(scan, ["dki", "ball-stick", "cumulant"], jobs=jobs) for jobs in (1, 3)
    )
    for model, result in one.items():
        for name in result:
            np.testing.assert_array_equal(result[name], three[model][name])


def test_all_cores_are_used_unless_joblib_is_configured(monkeypatch):
    asked = []

    class Recording(joblib.Parallel):
        def __init__(self, n_jobs, **options):
            asked.append(n_jobs)
            super().__init__(n_jobs, **options)

    monkeypatch.setattr(joblib, "Parallel", Recording)
    list(parallel.run_tasks([int, int], None))
    with joblib.parallel_config("threading", n_jobs=5):
        list(parallel.run_tasks([int, int], None))
        list(parallel.run_tasks([int, int], 3))
    assert asked == [joblib.cpu_count(), 5, 3]


def test_a_lone_task_starts_no_thread():
    assert list(parallel.run_tasks([threading.get_ident], 2)) == [threading.get_ident()]
    assert threading.get_ident() not in list(parallel.run_tasks([threading.get_ident] * 2, 2))


def test_best_model_is_the_lowest_bic_of_the_comparable_models(dwi, tmp_path):
    results = dwimaps.fit(dwi, ["dti", "tensor", "ball-stick"], output=tmp_path, report=False)
    assert results.compared == ("tensor", "ball-stick")
    expected = 1 + (results["ball-stick"]["BIC"] < results["tensor"]["BIC"])
    np.testing.assert_array_equal(results.best_model, expected)
    np.testing.assert_array_equal(image(tmp_path / "best_model.nii.gz"), expected)

    def labels():
        return list(json.loads((tmp_path / "best_model.json").read_text(encoding="utf-8")).values())

    dwimaps.fit(dwi, "zeppelin-stick", output=tmp_path, report=False)
    dwimaps.fit(dwi, "boat-stick", b_max=1000, output=tmp_path, report=False)
    assert labels() == ["tensor", "ball-stick", "zeppelin-stick"]
    dwimaps.fit(dwi, "tensor", noise="rician", output=tmp_path, report=False, force=True)
    assert labels() == ["ball-stick", "zeppelin-stick"]
    dwimaps.fit(dwi, "ball-stick", smooth=3, output=tmp_path, report=False, force=True)
    assert not list(tmp_path.glob("best_model*"))


def test_groups_skip_what_the_scan_cannot_support_and_say_so():
    untimed = dwimaps.Acquisition(ACQUISITION.bvals, ACQUISITION.bvecs)
    scan = dwimaps.Scan(phantom((3,)), untimed)
    results = dwimaps.fit(scan, "hierarchy")
    assert list(results) == ["tensor", "ball-stick", "zeppelin-stick", "boat-stick"]
    assert any(
        "boat-cylinder" in text and "--small-delta" in text for text in results["tensor"].notices
    )
    assert list(dwimaps.fit(scan)) == ["dti", "dki"]
    assert list(dwimaps.fit(scan, b_max=1000)) == ["dti"]
    assert {"noddi", "cumulant"} < set(dwimaps.fit(scan, "all"))


def test_stats_by_label(dwi, tmp_path, cli):
    samples = image(dwi)
    samples[0, 0, 0] = 0
    scan = dwimaps.Scan(samples, ACQUISITION, nib.load(dwi).affine)
    result = dwimaps.fit(scan, "dti", output=tmp_path / "maps", report=False)
    labels = np.where(np.indices(SHAPE)[0] < 2, 7, 0).astype(np.int16)
    nib.save(nib.Nifti1Image(labels, scan.affine), tmp_path / "labels.nii.gz")
    (tmp_path / "labels.json").write_text('{"7": "=cmd|x"}', encoding="utf-8")
    rows = dwimaps.stats(tmp_path / "maps", tmp_path / "labels.nii.gz")
    row, values = next(row for row in rows if row["map"] == "FA"), result["FA"][:2].ravel()[1:]
    assert (row["label"], row["count"]) == (7, 39)
    expected = [values.mean(), values.std(ddof=1), *np.percentile(values, [50, 25, 75])]
    assert [row[key] for key in ("mean", "sd", "median", "q1", "q3")] == pytest.approx(
        expected, rel=1e-5
    )
    printed = cli("stats", tmp_path / "maps" / "dti", "--labels", tmp_path / "labels.nii.gz").out
    assert printed.startswith("model\tmap\t")
    assert "\t'=cmd|x\t39\t" in printed
    with pytest.raises(InputError, match="not a table from"):
        dwimaps.stats(tmp_path / "maps", labels, tmp_path / "labels.json")


def test_compare_writes_the_papers_table_and_picture(dwi, tmp_path, cli):
    region = ["--mask", "none", "--fa-min", 0.4, "--direction", "2,3,6", "--starts", 3]
    outcome = cli("compare", dwi, *region, "-o", tmp_path / "out")
    header, *rows = (
        line.split("\t")
        for line in (tmp_path / "out/comparison.tsv").read_text("utf-8").splitlines()
    )
    assert header[:4] == ["model", "n_parameters", "MSE", "BIC"]
    assert len(rows) == 7
    best = dict(zip(header, rows[0], strict=True))
    assert (best["model"], best["R"]) == ("ball-stick", "")
    assert float(best["f"]) == pytest.approx(0.6, abs=0.01)
    assert synthetic.angles([float(best[f"direction_{k}"]) for k in "xyz"], FIBRE) < 0.5
    assert "ball-stick" in outcome.out
    assert "holds 40 of" in outcome.err
    assert (tmp_path / "out/comparison.png").stat().st_size > 10_000
    assert cli("compare", dwi, *region, "-o", tmp_path / "out").status == 0
    assert "--force" in cli("compare", dwi, "--starts", 1, "-o", tmp_path / "out").err


def test_predict_broadcasts_and_explains():
    signal = dwimaps.predict(
        "ball-stick", ACQUISITION, f=[[0.1], [0.9]], d_par=[1, 2, 3], direction="z"
    )
    assert signal.shape == (2, 3, len(ACQUISITION))
    good = {"f": 0.5, "d_par": 1.7, "direction": (0, 0, 1)}
    for change, message in [
        ({"f": 1.5}, "from 0 to 1"),
        ({"d_par": None}, "give also d_par"),
        ({"dpar": 1}, "Did you mean 'd_par'"),
        ({"direction": (0, 0, 0)}, "zero length"),
        ({"direction": (1, 0)}, "3 values"),
        ({"f": [0.1, 0.2], "d_par": [1, 2, 3]}, "broadcast"),
    ]:
        with pytest.raises(InputError, match=message):
            dwimaps.predict("ball-stick", ACQUISITION, **good | change)
