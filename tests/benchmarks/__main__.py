"""Run the benchmarks beside their peers: python -m tests.benchmarks [GROUP ...]"""

import compileall
import importlib
import platform
import sys
import warnings
from importlib.metadata import version

from dwimaps import __version__
from tests.benchmarks.harness import ROOT

GROUPS = (
    *("everyday", "posterior", "steadiness", "fitting", "cleanup"),
    *("real_scans", "regions", "simulator", "whole_brain"),
)


def main(groups):
    if unknown := set(groups) - set(GROUPS):
        sys.exit(f"Unknown group {min(unknown)}. Choose from: {', '.join(GROUPS)}.")
    warnings.filterwarnings("ignore", module="dipy")
    compileall.compile_dir(ROOT / "dwimaps", quiet=2)  # As pip does on installing.
    versions = {"dwimaps": __version__} | {x: version(x) for x in ("numpy", "numba", "dipy")}
    packages = ", ".join(f"{name} {number}" for name, number in versions.items())
    print(f"Python {platform.python_version()} on {platform.machine()}; {packages}")
    for group in groups or GROUPS:
        print(f"\n### {group}\n")
        print("| benchmark | dwimaps | beside | figure | aim |\n|---|---|---|---|---|")
        for row in importlib.import_module(f"tests.benchmarks.{group}").run():
            figure = f"{row.value:,.0f}" if row.value >= 100 else f"{row.value:.3g}"
            aim = f"{'≥' if row.at_least else '≤'} {row.target:g}" + ", **missed**" * (not row.met)
            print(f"| {row.name} | {row.ours} | {row.peer} | {figure} | {aim} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
