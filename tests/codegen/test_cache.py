"""Machine code on disk, seen from fresh processes."""

import os
import shutil
import subprocess
import sys

import pytest

import hcvopt
from hcvopt.codegen import cache, entries

SCRIPT = """
import hcvopt
from hcvopt.codegen import cache
compilations = []
cache.on_compile.append(compilations.append)
model = hcvopt.Problem(horizon=1, states={"secret": 1}, dynamics={"secret": "-2*secret"})
final = hcvopt.simulate(model).states["secret"].iloc[-1]
assert abs(final - 0.1353352832) < 1e-8, final
print(len(compilations))
"""
GENERIC = """
import hcvopt
from numba.core.registry import cpu_target
assert cpu_target.target_context.codegen().magic_tuple()[1:] == ("generic", "")
print(*hcvopt.solve_batch(hcvopt.load("tresna"), {"C": [5] * 20}).objective)
"""


def start(folder, script=SCRIPT, **variables):
    environment = os.environ | {"HCVOPT_CACHE": str(folder)} | variables
    command = [sys.executable, "-c", script]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def printed(process):
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0
    return [float(word) for word in output.split()]


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A cache that two processes first used at once."""
    folder = tmp_path_factory.mktemp("cache")
    processes = start(folder), start(folder)
    assert sum(printed(process)[0] for process in processes) >= 2
    return folder


def test_a_second_process_compiles_nothing(filled):
    assert printed(start(filled)) == [0]
    assert [path.suffix for path in filled.iterdir()] == [".bin"] * 2


def test_users_names_never_reach_compiled_code(filled):
    assert not any(b"secret" in path.read_bytes() for path in filled.iterdir())


@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: data[:-9] + b"?" * 9])
def test_a_corrupt_entry_is_replaced(filled, tmp_path, damage):
    shutil.copytree(filled, tmp_path, dirs_exist_ok=True)
    entry = min(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    entry.write_bytes(damage(entry.read_bytes()))
    assert printed(start(tmp_path)) == [1]
    assert printed(start(tmp_path)) == [0]


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path):
    # Unlike a permission, a file in the way also stops the superuser.
    (tmp_path / "home").touch()
    assert printed(start(tmp_path / "home" / "cache")) == [2]


def test_batches_are_right_on_a_generic_processor(tmp_path):
    objectives = printed(start(tmp_path, GENERIC, NUMBA_CPU_NAME="generic"))
    assert objectives == pytest.approx([8864.160325] * 20, rel=1e-6)


def test_numba_switched_off_is_named(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    with pytest.raises(hcvopt.ProblemError, match="NUMBA_DISABLE_JIT is set"):
        hcvopt.simulate(hcvopt.Problem(horizon=1, states={"off": 1}, dynamics={"off": "-off"}))


@pytest.mark.parametrize("used", ["compiler", "simulation.extrapolation"])
def test_a_key_follows_the_files_that_a_kernel_imports_and_no_others(used, tmp_path, monkeypatch):
    def digest():
        cache._digest.cache_clear()
        return cache._digest(cache.source_of("fits.observation"))

    shutil.copytree(cache.KERNELS, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(cache, "KERNELS", tmp_path)
    before = digest()
    cache.source_of("first_order.sweep").write_text("")
    assert digest() == before
    cache.source_of(used).write_text("")
    assert digest() != before


def test_python_users_are_told_of_general_kernels_only_and_once(capsys, monkeypatch):
    monkeypatch.setattr(cache, "_announced", set())
    cache._announce(cache.A_MODEL)
    cache._announce("the sweep")
    cache._announce("the sweep")
    assert capsys.readouterr() == ("", "Compiling the sweep. Later runs reuse the result.\n")


def test_another_process_can_fill_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("HCVOPT_CACHE", str(tmp_path))
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    monkeypatch.setattr(entries, "_PATIENCE", 300)
    with entries._compiling_apart(("simulate",)):
        pass
    assert printed(start(tmp_path)) == [1]  # The model alone.
