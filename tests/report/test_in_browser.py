import numpy as np
import pytest

from dwimaps.report.contents import FolderContents
from dwimaps.report.document import Link, Section, Table, render_document
from dwimaps.report.folder_page import render_folder
from tests.report.browser import visit
from tests.report.contents import backdrop_of, model_of, stored_as

HOSTILE = "</script><script>document.title = 'run'</script><img src=x>'\"&.nii"
STORAGE = [((0, 1, 2), (1, 1, 1)), ((0, 1, 2), (-1, 1, 1)), ((1, 2, 0), (-1, -1, 1))]
PLANES = {"Axial": ("xLR", "yPA"), "Coronal": ("xLR", "zIS"), "Sagittal": ("yPA", "zIS")}


def coordinates_page(order=(0, 1, 2), flips=(1, 1, 1), **record):
    affine, images = stored_as(order, flips)
    mask = np.ones(images["x"].shape, bool)
    model = model_of(images, mask, affine, **record)
    return render_folder(FolderContents([model], backdrop_of(mask, affine)))


def test_the_marked_sides_are_true_in_every_plane_and_storage_order(tmp_path):
    script = """
    const name = ["Axial", "Coronal", "Sagittal"][index % 3];
    [...page.querySelectorAll(".planes button")].find((x) => x.textContent === name).click();
    page.querySelector("h3").scrollIntoView();
    return Object.fromEntries([..."xyz"].map((map) => {
      const slice = page.querySelector(`[data-map="${map}"] .slice`);
      const sides = [...slice.querySelectorAll(".side")].map((x) => [x.textContent, box(x)]);
      return [map, {middle: box(slice), ...Object.fromEntries(sides)}];
    }));"""
    pages = [coordinates_page(*storage) for storage in STORAGE for _ in PLANES]
    seen = visit(tmp_path, pages, script)
    assert not seen.console
    for answer, plane in zip(seen.answers, list(PLANES) * 3, strict=True):
        for name, low, high in PLANES[plane]:
            marks = answer[name]
            # Green rises all along viridis.
            near_low, near_high = (
                seen.colour_at(np.mean([marks["middle"], marks[side]], axis=0))[1]
                for side in (low, high)
            )
            assert near_high > near_low + 60 > 70, (plane, name)


def test_the_slider_changes_the_picture_and_names_the_slice(tmp_path):
    script = """
    const slider = page.querySelector("input[type=range]");
    slider.value = index ? slider.max : 0;
    slider.dispatchEvent(new Event("input"));
    slider.focus();
    page.querySelector("h3").scrollIntoView();
    return [box(page.querySelector('[data-map="z"] .slice')),
            slider.getAttribute("aria-valuetext"), page.activeElement === slider];"""
    seen = visit(tmp_path, [coordinates_page(flips=(1, 1, -1))] * 2, script)
    (bottom, bottom_name, takes_focus), (top, top_name, _) = seen.answers
    assert seen.colour_at(top)[1] > seen.colour_at(bottom)[1] + 150
    assert (bottom_name, top_name) == ("slice 15 · z = −22 mm", "slice 0 · z = 22 mm")
    assert takes_focus


INSPECTION = """
page.querySelectorAll("details").forEach((details) => (details.open = true));
return {
  title: page.title,
  text: page.body.innerText,
  width: page.documentElement.scrollWidth,
  requests: page.defaultView.performance.getEntriesByType("resource").length,
  addresses: [...page.querySelectorAll("[src], [href]")]
    .map((x) => (x.getAttribute("src") ?? x.getAttribute("href")).slice(0, 5)),
};"""


@pytest.fixture(scope="module")
def on_a_phone(tmp_path_factory, demo_page, comparison_folder):
    wide = Table([f"column {k}" for k in range(20)], [[Link(HOSTILE, "#top"), *range(19)]])
    pages = [
        coordinates_page(dwi="long_name" * 20 + HOSTILE, notices=[HOSTILE], name=HOSTILE),
        render_document(HOSTILE, [Section(HOSTILE, [HOSTILE, wide])], command="x" * 300),
        demo_page,
        (comparison_folder / "report.html").read_text(encoding="utf-8"),
    ]
    return visit(tmp_path_factory.mktemp("phone"), pages, INSPECTION, width=390)


def test_pages_log_no_error_and_ask_for_nothing(on_a_phone):
    assert not on_a_phone.console
    for answer in on_a_phone.answers:
        assert answer["requests"] == 0
        assert all(address.startswith(("data:", "#")) for address in answer["addresses"])


def test_pages_do_not_scroll_sideways_on_a_phone(on_a_phone):
    assert [answer["width"] for answer in on_a_phone.answers] == [390] * 4


def test_markup_in_a_name_stays_text(on_a_phone):
    for answer in on_a_phone.answers[:2]:
        assert HOSTILE in answer["text"]
        assert answer["title"] != "run"


def test_a_broken_page_would_be_noticed(tmp_path):
    faults = '<script>missing()</script><img src="absent.png"><p style="width:500px">x</p></main>'
    seen = visit(tmp_path, [coordinates_page().replace("</main>", faults)], INSPECTION, width=390)
    assert any("missing" in line for line in seen.console)
    assert any("absent.png" in line for line in seen.console)
    assert seen.answers[0]["width"] > 390
