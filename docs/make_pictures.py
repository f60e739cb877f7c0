"""Remake the pictures of the README and the walk-throughs, in about five minutes.

    python docs/make_pictures.py BRAIN [--work FOLDER] [--only NAME ...]

BRAIN holds the eight-shell brain of MDT's example data: dwi.nii.gz, its tables and mask.nii.gz.
Pictures of web pages need Chromium. A FOLDER keeps the fits for the next run.
"""

import argparse
import contextlib
import io
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from draw_maps import brain_maps, sample_maps
from PIL import Image
from walk_through import follow

DOCS = Path(__file__).resolve().parent
WINDOW_WIDTH, MARGIN = 1440, 108  # in pixels


def run(*arguments):
    subprocess.run([sys.executable, "-m", "dwimaps", *map(str, arguments)], check=True)


def walk(page):
    follow((DOCS / page).read_text(encoding="utf-8"), run)


def keep(source, name, box=None):
    with Image.open(source) as image:
        image.convert("RGB").crop(box).save(DOCS / "images" / name, optimize=True)


def keep_figure(figure, name):
    figure.savefig(drawn := io.BytesIO(), dpi=120)
    keep(drawn, name)


def keep_page(path, name, height):
    """The top of a web page, less its margins."""
    page, shot = Path(path).resolve(), Path(name).resolve()
    browser = ["chromium", "--headless", "--no-sandbox", "--hide-scrollbars"]
    size = f"--window-size={WINDOW_WIDTH},{height + 200}"
    subprocess.run([*browser, size, f"--screenshot={shot}", page.as_uri()], check=True)
    keep(shot, name, (MARGIN, 0, WINDOW_WIDTH - MARGIN, height))


def brain(folder):
    scan, mask = folder / "dwi.nii.gz", folder / "mask.nii.gz"
    run("fit", scan, "-m", "dti,axons", "--b-max", "auto", "--mask", mask, "-o", "brain-maps")
    keep_figure(brain_maps(Path("brain-maps")), "brain-maps.png")
    keep_page("brain-maps/report.html", "report.png", 1050)


def scan(_):
    walk("tutorial.md")
    keep_figure(sample_maps(Path("maps")), "sample-maps.png")


def cohort(_):
    walk("cohort.md")
    keep_page("study-maps/index.html", "study-page.png", 985)
    keep("cohort.png", "cohort.png")


def protocol(_):
    walk("protocol.md")
    keep("tissue/simulation.png", "simulation.png")
    keep("protocols.png", "protocols.png")


def main():
    makers = {maker.__name__: maker for maker in (brain, scan, cohort, protocol)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("brain", type=lambda name: Path(name).resolve())
    parser.add_argument("--work", type=Path)
    parser.add_argument("--only", nargs="+", choices=makers, default=makers)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = given.work or Path(scratch)
        shutil.copytree(DOCS.parent / "sample_data", work / "sample_data", dirs_exist_ok=True)
        with contextlib.chdir(work):
            for name in given.only:
                makers[name](given.brain)


if __name__ == "__main__":
    main()
