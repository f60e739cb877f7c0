"""Cached machine code is never stale, and no state of its folder stops a run."""

import ast
import os
import platform
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import dwimaps
from dwimaps.core import code_cache, sources
from dwimaps.core.fingerprint import fingerprint
from tests.core.listener import notices

PACKAGE = Path(dwimaps.__file__).parent
KEY = fingerprint("key")

CALLEE = """
from dwimaps.core.jit import helper

@helper
def scaled(x):
    return {factor} * x
"""
CALLER = """
from dwimaps.callee import scaled
from dwimaps.core.jit import kernel

@kernel
def caller(x):
    return scaled(x)
"""
CALL = """
from dwimaps.caller import caller
{meanwhile}
print(caller(7), "loaded" if caller.from_python.stats.cache_hits else "compiled")
"""
PLAIN = """
from dwimaps.callee import scaled
from dwimaps.core.jit import plain_kernel

@plain_kernel
def fill(x, out):
    out[0] = scaled(x)
"""
PLAIN_CALL = """
import sys, numpy
from dwimaps.plain import fill
fill(7, out := numpy.zeros(1, int))
print(out[0], "compiled" if "numba" in sys.modules else "loaded")
"""
FORMULA = """
from dwimaps.compiler.expression import Expression
from dwimaps.compiler.kernel import listing_kernel
from dwimaps.compiler.layout import Layout
import numpy as np
listing_kernel(Layout(np.zeros(8)), [Expression("state", detail=0) * np.arange(8)]).address
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("DWIMAPS_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache/kernels"


def install(site, factor):
    """The lowest layer of dwimaps, with a kernel whose callee lies in another file."""
    shutil.copytree(PACKAGE / "core", site / "dwimaps/core")
    files = {"__init__": "", "caller": CALLER, "callee": CALLEE.format(factor=factor)}
    files["plain"] = PLAIN
    for name, text in files.items():
        (site / f"dwimaps/{name}.py").write_text(text, encoding="utf-8")
    return site


def python(script, site, **variables):
    command = [sys.executable, "-B", "-c", script]
    environment = os.environ | variables
    return subprocess.check_output(command, cwd=site, env=environment, text=True).strip()


def call(site, meanwhile="", **variables):
    return python(CALL.format(meanwhile=meanwhile), site, **variables)


def test_a_kernel_follows_its_callee_and_its_processor_but_not_its_path(folder, tmp_path):
    assert call(install(tmp_path / "old", 2)) == "14 compiled"
    moved = install(tmp_path / "moved", 2)
    (moved / "dwimaps/core/grid.py").write_text("# No kernel imports this.", encoding="utf-8")
    assert call(moved) == "14 loaded"
    assert call(install(tmp_path / "new", 3)) == "21 compiled"
    assert call(moved, NUMBA_CPU_NAME="generic") == "14 compiled"
    assert len(list(folder.iterdir())) == 3


def test_a_plain_kernel_follows_its_callee_and_is_loaded_without_numba(folder, tmp_path):
    site = install(tmp_path / "old", 2)
    assert [python(PLAIN_CALL, site) for _ in range(2)] == ["14 compiled", "14 loaded"]
    assert python(PLAIN_CALL, install(tmp_path / "new", 3)) == "21 compiled"


def test_an_everyday_fit_needs_neither_numba_nor_scipys_parts(real_data):
    script = f"""
import sys, dwimaps
dwimaps.fit({str(real_data / "philips-trace/dwi.nii.gz")!r}, "dti", mask="auto")
print(*sys.modules.keys() & {{"numba", "scipy.linalg", "scipy.special", "scipy.ndimage"}})
"""
    python(script, PACKAGE.parent)  # The first may compile.
    assert python(script, PACKAGE.parent) == ""


def test_code_is_not_saved_for_sources_that_were_replaced_under_it(folder, tmp_path):
    site = install(tmp_path / "site", 2)
    text = CALLEE.format(factor=3)
    upgrade = f"import pathlib; pathlib.Path('dwimaps/callee.py').write_text({text!r})"
    assert call(site, upgrade) == "14 compiled"
    assert call(site) == "21 compiled"


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="it reads x86 code")
def test_formulas_are_compiled_for_the_chosen_processor(folder):
    def code_for(name):
        shutil.rmtree(folder, ignore_errors=True)
        python(FORMULA, PACKAGE.parent, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES="")
        (file,) = folder.iterdir()
        return file.read_bytes()

    # The instruction mulpd is 66 0F 59 in SSE2; AVX has other prefixes.
    assert b"\x66\x0f\x59" in code_for("x86-64")
    assert b"\x66\x0f\x59" not in code_for("x86-64-v3")


def test_a_formula_is_compiled_once(folder):
    python(FORMULA, PACKAGE.parent)
    python(f"import dwimaps.core.machine_code as m; del m._object_code\n{FORMULA}", PACKAGE.parent)
    assert len(list(folder.iterdir())) == 1


def test_imports_are_found_as_python_finds_them():
    for path in PACKAGE.rglob("*.py"):
        text, expected = path.read_text(encoding="utf-8"), set()
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                expected |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                expected |= {node.module, *(f"{node.module}.{x.name}" for x in node.names)}
        ours = {name for name in expected if name.startswith("dwimaps") and sources._file_of(name)}
        assert sources.imported_modules(text) >= ours, path


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:20] + b"?" + x[21:]]
)
def test_damage_is_noticed_and_mended(folder, damage):
    code_cache.save_code("f", KEY, b"machine code")
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    with notices() as said:
        assert code_cache.load_code("f", KEY) is None
    assert str(folder) in said[0]
    code_cache.save_code("f", KEY, b"machine code")
    assert code_cache.load_code("f", KEY) == b"machine code"


def test_a_folder_that_cannot_be_written_is_a_notice(folder):
    # A file in the folder's place stops even root.
    folder.parent.touch()
    with notices() as said:
        code_cache.save_code("f", KEY, b"code")
        assert code_cache.load_code("f", KEY) is None
    assert len(said) == 1
    assert f"cannot be saved in {folder}" in said[0]


def test_numbas_variable_comes_first(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "numba"))
    code_cache.save_code("f", KEY, b"code")
    assert [path.parent for path in tmp_path.rglob("*.nbc")] == [tmp_path / "numba/dwimaps"]


def test_unused_and_surplus_code_is_deleted_but_no_file_of_the_users(folder, monkeypatch):
    ages = {"used": 90, "unused": 90, "surplus": 20, "recent": 10}
    for name in ages:
        code_cache.save_code(name, KEY, bytes(1000))
    (folder / "notes-.nbc").touch()
    for path in folder.iterdir():
        then = time.time() - 86_400 * ages.get(path.name.partition("-")[0], 1000)
        os.utime(path, (then, then))
    code_cache.load_code("used", KEY)

    def left_by_a_new_run():
        code_cache._prune.cache_clear()
        code_cache.save_code("new", KEY, b"")
        return {path.name.partition("-")[0] for path in folder.iterdir()}

    assert left_by_a_new_run() == {"used", "surplus", "recent", "new", "notes"}
    monkeypatch.setattr(code_cache, "_KEPT_BYTES", 2500)
    assert left_by_a_new_run() == {"used", "recent", "new", "notes"}
