"""Pages in headless Chromium, each in a frame of its own size, with a script that inspects them."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import dataclass

import numpy as np
import pytest
from PIL import Image

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--hide-scrollbars"),
    *("--enable-logging=stderr", "--force-device-scale-factor=1", "--force-color-profile=srgb"),
)
_HOST = """<!doctype html><meta charset="utf-8">
<body style="margin:0;display:flex;flex-wrap:wrap">%s<pre id="answers" hidden></pre>
<script>
addEventListener("load", () => {
  const answers = [...document.querySelectorAll("iframe")].map((frame, index) => {
    const page = frame.contentDocument;
    const box = (element) => {
      const outer = frame.getBoundingClientRect(), inner = element.getBoundingClientRect();
      return [outer.x + inner.x + inner.width / 2, outer.y + inner.y + inner.height / 2];
    };
    %s
  });
  document.getElementById("answers").textContent = JSON.stringify(answers);
});
</script>"""


@dataclass
class Visit:
    answers: list
    console: list
    screen: np.ndarray

    def colour_at(self, point):
        return self.screen[round(point[1]), round(point[0])].astype(int)


def _chromium():
    found = next(filter(None, map(shutil.which, _NAMES)), None)
    if found is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not on PATH")
    return found


def visit(folder, pages, script, width=700, height=400):
    """`script` sees `page`, its `index`, and `box(element)`: an element's middle on the screen."""
    style = f"border:0;flex:none;width:{width}px;height:{height}px"
    frames = "".join(f'<iframe style="{style}" srcdoc="{html.escape(p)}"></iframe>' for p in pages)
    host, picture = folder / "host.html", folder / "screen.png"
    host.write_text(_HOST % (frames, script), encoding="utf-8")
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    command = [
        _chromium(),
        *_FLAGS,
        *["--no-sandbox"] * as_root,
        f"--user-data-dir={folder / 'profile'}",
        f"--window-size={3 * width},{-(-len(pages) // 3) * height + 200}",
        f"--screenshot={picture}",
        "--dump-dom",
        host.as_uri(),
    ]
    run = subprocess.run(
        command, capture_output=True, encoding="utf-8", errors="replace", timeout=120, check=True
    )
    console = [line for line in run.stderr.splitlines() if ":CONSOLE" in line]
    answers = re.search(r'<pre id="answers" hidden="">(.*?)</pre>', run.stdout, re.DOTALL)[1]
    assert answers, console
    with Image.open(picture) as image:
        return Visit(json.loads(html.unescape(answers)), console, np.array(image.convert("RGB")))
