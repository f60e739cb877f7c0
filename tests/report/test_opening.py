"""What a report opens with, what it folds away, and what it keeps to itself."""

import re
import subprocess
import sys

import numpy as np
import pytest

from dwimaps.core.maps import STATUS_MEANINGS, Status
from dwimaps.report.contents import FolderContents
from dwimaps.report.folder_page import render_folder
from dwimaps.report.notices import is_actionable, merge_notices, split_notice
from dwimaps.report.privacy import without_private_text
from tests.report.browser import visit
from tests.report.contents import ACQUISITION, model_of, sheet_of, signal_summary, text_of, tiles_of
from tests.report.test_findings import section_of
from tests.report.test_maps import SQUARE, ticks_of

RAMP = np.linspace(0, 1, 144).reshape(SQUARE.shape)
TRAINING = {
    "tissue": "living",
    "snr": 41.5,
    "priors": {"f": [0.1, 0.8], "D_in": [1.2, 3]},
    "errors": {"f": {"rmse": 0.0412, "rmse_of_guessing": 0.2, "explained": 0.96, "coverage": 0.94}},
}


def graded(name, grades, images=None, **record):
    maps = {key: {"unit": "", "trust": grade} for key, grade in grades.items()}
    images = dict.fromkeys(grades, RAMP) | (images or {})
    return model_of(images, SQUARE, name=name, maps=maps, **record)


def posterior(**record):
    return graded(
        "axons",
        {"f": "measured", "R": "not measured", "WXR": "weak"},
        {"f_sd": RAMP, "R": 2.9 + RAMP / 10, "R_sd": RAMP, "rmse": RAMP},
        options={"method": "posterior", "fibres": "any", "b_max": "auto"},
        training=TRAINING,
        **record,
    )


def test_one_table_gives_the_grades_and_names_results_without_any():
    page = render_folder(FolderContents([posterior(), model_of({"FA": RAMP}, SQUARE, name="old")]))
    grades = section_of(page, "grades")
    assert grades.endswith("model measured weak not measured axons f WXR R")
    assert "No grades are stored for old." in grades
    assert page.index('id="main"') < page.index('id="grades"') < page.index('id="maps"')
    assert 'id="grades"' not in render_folder(FolderContents([model_of({"FA": RAMP}, SQUARE)]))


def test_each_main_map_comes_from_the_model_that_measures_it_best():
    models = [graded("stick", {"d_par": "weak", "f": "weak"}), posterior()]
    main = section_of(render_folder(FolderContents(models)), "main")
    shown = re.findall(r"(\w+): Meaning of (\w+)", main)
    assert shown == [("axons", "f"), ("axons", "WXR"), ("stick", "d_par")]


def test_of_two_equal_maps_the_one_of_more_voxels_opens_the_report():
    region, whole = graded("tensor", {"FA": "measured"}), graded("dti", {"FA": "measured"})
    region.record["inputs"]["voxels"] //= 2
    main = section_of(render_folder(FolderContents([region, whole])), "main")
    assert re.findall(r"(\w+): Meaning of (\w+)", main) == [("dti", "FA")]


def test_axons_beside_cells_come_from_the_same_model():
    models = [
        graded("standard", {"f": "measured"}),
        graded("axons", {"f": "weak", "f_cells": "weak"}),
    ]
    main = section_of(render_folder(FolderContents(models)), "main")
    assert re.findall(r"(\w+): Meaning of (\w+)", main) == [("axons", "f_cells"), ("axons", "f")]


def test_a_map_that_is_not_measured_neither_shares_a_scale_nor_is_stretched():
    models = [posterior(), graded("other", {"R": "measured"})]
    unmeasured, measured = tiles_of(render_folder(FolderContents(models)))["R"]
    assert (ticks_of(unmeasured), ticks_of(measured)) == (["0", "1.5", "3"], ["0", "0.5", "1"])


def test_a_reader_first_sees_measured_maps_and_the_first_sentence_of_warnings(tmp_path):
    notices = ["The b is high. Use --b-max 1500.", "The commas were read. They are decimal."]
    script = """
    const all = (selector) => [...page.querySelectorAll(selector)];
    page.querySelector("#main").scrollIntoView();
    const seen = {
      middle: box(page.querySelector('[data-main="f"] .slice')),
      maps: all("[data-map]").filter((x) => x.checkVisibility()).map((x) => x.dataset.map),
      before: page.querySelector("#beware").innerText,
    };
    page.querySelector(".warning summary").click();
    return {...seen, after: page.querySelector("#beware").innerText};"""
    page = render_folder(FolderContents([posterior(notices=notices)]))
    seen = visit(tmp_path, [page], script)
    (answer,) = seen.answers
    assert answer["maps"] == ["f", "f_sd", "WXR"]
    assert " ".join(answer["before"].split()) == "Warnings The b is high. 1 other notice"
    assert "Use --b-max 1500." in answer["after"]
    assert seen.colour_at(answer["middle"])[1] > 100  # The middle of viridis is green.


@pytest.mark.parametrize(
    ("text", "actionable"),
    [
        ("b reaches 6000 s/mm². Use --b-max 1500.", True),
        ("The axes look flipped. Fibres are more coherent if you negate x.", True),
        ("Volumes of 3 diffusion times are pooled. --diffusion-time chooses one.", True),
        ("5% of the voxels could not be fitted. Check the mask.", True),
        ("The noise's sigma is 5, estimated from the baselines. --sigma sets it.", False),
        ("The gain steps at volume 30; --gain level mends that.", True),
        ("Levelled the gain. They now match; --gain keep leaves them as they are.", False),
        ("The mask was resampled. Nothing was registered, so check that it is aligned.", True),
        ("This scan does not determine DF, so NaN is written there.", False),
        ("A radius of 2 µm cannot be resolved. Do not read R as an axon radius.", False),
    ],
)
def test_a_warning_is_a_notice_that_the_user_can_act_on(text, actionable):
    assert is_actionable(text) == actionable


def test_notices_merge_by_their_first_sentence_and_lose_nothing():
    assert split_notice("R is 5.4 µm in dwi.nii.gz (Vos et al. 2017). b is high. So.") == (
        "R is 5.4 µm in dwi.nii.gz (Vos et al. 2017).",
        "b is high. So.",
    )
    (merged,) = merge_notices([("a", "Same. Why."), ("b", "Same. Use less."), ("b", "Same. Why.")])
    assert (merged.models, merged.reasons) == (["a", "b"], ["Why.", "Use less."])
    assert merged.warns


def test_the_methods_give_a_posteriors_priors_and_errors():
    methods = section_of(render_folder(FolderContents([posterior()])), "methods")
    assert "as the posterior mean" in methods
    assert "for any arrangement of fibres (priors for living tissue)" in methods
    assert "at an SNR of 41.5" in methods
    assert "f 0.1 to 0.8 0.0412 0.2 96% 94% D_in 1.2 to 3 – – – –" in methods


def test_a_model_of_the_shells_means_accuses_no_volume():
    rms = np.full(len(ACQUISITION), 10.0)
    rms[30] = 50
    for model, accuses in ((posterior, False), (lambda **x: graded("one", {}, **x), True)):
        page = render_folder(FolderContents([model(signal=signal_summary(rms))]))
        assert ("Volume 30" in page) == accuses


def test_voxels_unlike_the_prior_show_beside_a_result_that_lacks_that_flag(monkeypatch):
    old = model_of({}, SQUARE, name="old")
    old.record["status"].pop("unlike the prior", None)
    monkeypatch.setitem(STATUS_MEANINGS, Status(32), "unlike the prior")
    new = posterior()
    new.maps.rows["status"][:72] = 32
    new.record["status"]["unlike the prior"] = 72
    page = render_folder(FolderContents([new, old]))
    assert "axons: In 72 voxels (50%) the signal is unlike" in section_of(page, "beware")
    assert section_of(page, "status").endswith("axons 72 (50%) 72 (50%) old 144 (100%) 0")
    assert len(np.unique(sheet_of(tiles_of(page)["status"][0]).reshape(-1, 4), axis=0)) == 2


def test_any_maps_of_any_models_stand_beside_their_truth():
    models = [posterior(), graded("exchange", {"f": "weak", "k": "weak"}, {"f": 2 * RAMP})]
    truth = model_of({"f": np.where(RAMP > 0.5, 0.7, np.nan)}, SQUARE).maps
    table = [
        {"model": model, "map": name, "unit": "", "tissue": "genu", "true": true, "fitted": 0.6}
        for model, name, true in (
            ("axons", "f", 0.7),
            ("exchange", "f", 0.7),
            ("exchange", "k", None),
        )
    ]
    page = render_folder(FolderContents(models, truth=truth, truth_table=table))
    tiles = tiles_of(page)
    assert [ticks_of(tile)[-1] for tile in tiles["f, fitted"] + tiles["f, true"]] == ["1", "2"] * 2
    for name in ("f, fitted", "k, fitted"):
        assert np.count_nonzero(sheet_of(tiles[name][0])[..., 3]) == 72
    assert ("k, fitted" in tiles, "k, true" in tiles) == (True, False)
    assert section_of(page, "truth").endswith(
        "f axons 0.6 true 0.7 f exchange 0.6 true 0.7 k exchange 0.6"
    )
    assert page.index("<section") == page.index('<section id="truth"')


@pytest.mark.parametrize("folder", ["/home/Jane Doe/study/", "C:\\Users\\Jane Doe\\study\\"])
def test_no_folder_and_no_sidecars_contents_reach_the_page(folder):
    model = model_of(
        {},
        SQUARE,
        dwi=f"{folder}dwi.nii.gz",
        command=f"dwimaps.fit({folder + 'dwi.nii.gz'!r}, sidecar={{'Name': 'Jane'}}, starts=3)",
        notices=[f"The commas in {folder}dwi.bval were read as decimal commas."],
        options={"noise": "gaussian", "calibration": f"{folder}trained/wxr.json"},
    )
    page = render_folder(FolderContents([model]))
    assert "Jane" not in page
    assert "study" not in page
    for kept in ("dwi.nii.gz", "dwi.bval", "wxr.json", "starts=3"):
        assert kept in text_of(page)


def test_only_absolute_paths_are_cut():
    command = "dwimaps fit sub/dwi.nii --mask=/data/jane/m.nii -o /data/jane/maps/"
    assert without_private_text(command) == "dwimaps fit sub/dwi.nii --mask=…/m.nii -o …/maps/"
    plain = "S / S₀ in µm²/ms, 1/T2 and/or https://example.org/a/b"
    assert without_private_text(plain) == plain


def test_what_every_run_imports_of_the_report_is_light():
    code = (
        "import sys, dwimaps.report.contents, dwimaps.report.notices, dwimaps.results.grades;"
        "print({'matplotlib', 'jinja2', 'PIL'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "set()"


def test_axons_opens_with_its_shares_of_axons_and_cells():
    names = ("f", "f_total", "R", "WXR", "permeability", "D_in", "f_csf", "f_cells")
    page = render_folder(FolderContents([graded("axons", dict.fromkeys(names, "measured"))]))
    assert re.findall(r'data-main="(\w+)"', page)[:5] == ["f_total", "f_cells", "f", "R", "WXR"]


def test_the_methods_give_the_noise_and_the_training_where_the_record_has_them():
    output = posterior()
    output.record["training"] = TRAINING | {"noise": "rician"}
    output.record["inputs"]["sigma"] = 8.0
    before = section_of(render_folder(FolderContents([output])), "methods")
    assert "Rician noise with a median σ of 8" in before
    assert "from training" not in before
    output.record["training"]["id"] = "0123abcd"
    output.record["inputs"] |= {"floor": 10.02, "scatter": 2.5}
    methods = section_of(render_folder(FolderContents([output])), "methods")
    assert "Rician noise with a median floor of 10 and scatter of 2.5" in methods
    assert "from training 0123abcd" in methods
