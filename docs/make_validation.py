"""Rewrite the results in docs/validation.md, and its figures, from the studies in a folder.

dwimaps validate -o FOLDER
python docs/make_validation.py FOLDER
"""

import json
import re
import sys
from pathlib import Path

from PIL import Image

from dwimaps.validation.study import OURS

DOCS = Path(__file__).parent
PAGE, IMAGES = DOCS / "validation.md", Path("images", "validation")
RESULTS = re.compile(r"(<!-- results of (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def cell(value):
    if isinstance(value, bool):
        return "yes" if value else "**no**"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else str(value)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def results(folder, record):
    columns = ["claim", "paper", "measured", "held"]
    if all(claim["paper"] == OURS for claim in record["claims"]):
        columns.remove("paper")
    claims = [[claim[column] for column in columns] for claim in record["claims"]]
    parts = [record["citation"], record["method"]]
    parts.append(table(columns, claims))
    for name, caption in record["figures"].items():
        target = IMAGES / f"{record['study']}-{name}"
        with Image.open(folder / name) as image:
            # Line plots need few colours, and a palette makes them a third of the size.
            image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(DOCS / target)
        parts += [f"![{caption}]({target.as_posix()})", caption]
    for values in record["tables"].values():
        parts += [values["caption"], table(values["header"], values["rows"])]
    return "\n\n".join(parts)


def full_size_record(folder):
    path = folder / "study.json"
    record = json.loads(path.read_text("utf-8")) if path.exists() else None
    if record is None or record["quick"] or not record["complete"]:
        sys.exit(f"{folder} holds no full-size run. Make one with `dwimaps validate`.")
    return record


def main(folder):
    page = PAGE.read_text("utf-8")
    (DOCS / IMAGES).mkdir(parents=True, exist_ok=True)
    for found in list(RESULTS.finditer(page)):
        opening, name, closing = found.groups()
        if (folder / name).exists():
            record = full_size_record(folder / name)
            for stale in (DOCS / IMAGES).glob(f"{name}-*.png"):
                stale.unlink()
            page = page.replace(
                found[0], f"{opening}\n{results(folder / name, record)}\n\n{closing}"
            )
    PAGE.write_text(page, "utf-8", newline="\n")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
