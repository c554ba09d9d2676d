"""Compiled programs on disk."""

import os
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from numpy.testing import assert_allclose

from jaxseir.cli.cache import keep_compiled_programs
from jaxseir.core.options import SolveOptions
from jaxseir.runtime import disk, programs
from jaxseir.runtime.backends import executables
from jaxseir.runtime.backends.native import linking
from jaxseir.runtime.mapping import map_members

X = np.linspace(1, 2, 5)
WEIGHTS = np.arange(2000.0)
DAMAGE = {
    "cut short": lambda content: content[: len(content) // 2],
    "emptied": lambda content: b"",
    "one bit": lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
}


@pytest.fixture
def folder(monkeypatch, tmp_path):
    """Ours, with JAX's own cache off."""
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path / "cache"))
    enabled = jax.config.jax_enable_compilation_cache
    jax.config.update("jax_enable_compilation_cache", False)
    reset_cache()
    yield tmp_path / "cache"
    jax.config.update("jax_enable_compilation_cache", enabled)
    reset_cache()


def compiles(backend, weights=WEIGHTS, function=lambda x: x):
    """Run a program as a new process would, check its answer, and say if it was compiled."""
    programs.clear()
    lowered = jax.stages.Lowered
    with (
        mock.patch.object(linking, "assemble", wraps=linking.assemble) as native,
        mock.patch.object(lowered, "compile", autospec=True, side_effect=lowered.compile) as xla,
    ):
        found = map_members(
            lambda member, _: (function(member["x"]) * weights).sum(),
            {"x": X},
            options=SolveOptions(backend=backend),
        )
    assert_allclose(found, X * weights.sum(), rtol=1e-12)
    return native.called or xla.called


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_program_is_compiled_once_and_again_only_if_damaged(backend, folder):
    assert compiles(backend)
    assert not compiles(backend)
    whole = {entry: entry.read_bytes() for entry in folder.iterdir()}
    for name, damage in DAMAGE.items():
        for entry, content in whole.items():
            entry.write_bytes(damage(content))
        assert compiles(backend), name
        assert not compiles(backend), name


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_one_entry_of_a_large_constant_makes_another_program(backend, folder):
    assert compiles(backend)
    assert compiles(backend, np.where(WEIGHTS == 1000, 0, WEIGHTS))


def test_an_xla_program_is_not_taken_from_another_processor(folder, monkeypatch):
    assert compiles("xla")
    monkeypatch.setattr(executables, "processor", lambda: "another")
    assert compiles("xla")


def test_a_whole_entry_that_xla_refuses_is_replaced(folder):
    assert compiles("xla")
    refusal = jax.errors.JaxRuntimeError("INTERNAL: another driver")
    with mock.patch.object(executables, "deserialize_and_load", side_effect=refusal):
        assert compiles("xla")


def test_xla_programs_are_left_to_a_cache_that_the_user_gave_jax(folder, monkeypatch):
    monkeypatch.setattr(disk, "jax_folder", lambda: "somewhere")
    assert compiles("xla")
    assert not disk.entries()


def test_a_program_that_calls_python_is_not_kept(folder):
    def by_python(x):
        return jax.pure_callback(lambda x: x, x, x, vmap_method="expand_dims")

    assert compiles("xla", function=lambda x: x + 0 * by_python(x.astype("float32")))
    assert not disk.entries()


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_folder_that_cannot_be_written_is_harmless(backend, folder):
    folder.write_text("a file is in the way")
    assert compiles(backend)
    assert folder.read_text() == "a file is in the way"
    folder.unlink()
    with mock.patch("pathlib.Path.write_bytes", side_effect=OSError(28, "No space left")):
        assert compiles(backend)
    assert not list(folder.iterdir())


def test_the_cache_drops_what_was_used_longest_ago(folder, monkeypatch):
    monkeypatch.setattr(disk, "LIMIT_BYTES", 3500)
    for age, key in enumerate("abc"):
        disk.write(key, [bytes(1000)])
        os.utime(folder / f"{key}.kernel", (1000 + age, 1000 + age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    assert disk.read("a") == [bytes(1000)]
    disk.write("d", [bytes(1000)])
    disk.write("too large to be worth the rest", [bytes(4000)])
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


@pytest.mark.parametrize(
    ("given", "chosen"),
    [
        ({}, "/users/jaxseir/kernels"),
        ({"JAX_COMPILATION_CACHE_DIR": "/jax"}, "/jax/kernels"),
        ({"JAX_COMPILATION_CACHE_DIR": ""}, None),
        ({"JAX_COMPILATION_CACHE_DIR": "bucket://jax"}, "/users/jaxseir/kernels"),
        ({"JAX_COMPILATION_CACHE_DIR": "/jax", "JAXSEIR_CACHE_DIR": "/ours"}, "/ours"),
        ({"JAXSEIR_CACHE_DIR": ""}, None),
    ],
)
def test_the_folder_that_commands_choose(given, chosen, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda name: f"/users/{name}")
    with mock.patch.dict(os.environ, given, clear=True):
        keep_compiled_programs()
        assert (disk.folder() and disk.folder().as_posix()) == chosen


def test_the_command_line_sets_up_before_jax_and_heals_the_folder_that_jax_was_given(tmp_path):
    script = """if True:
        import os, sys
        from jaxseir import cli
        cli._root()
        assert "jax" not in sys.modules
        print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
        from jaxseir.runtime.mapping import map_members, np
        print(map_members(lambda member, _: 2 * member["x"], {"x": np.arange(3.0)}))
    """
    left_out = (disk.VARIABLE, "XLA_PYTHON_CLIENT_PREALLOCATE")
    env = {name: value for name, value in os.environ.items() if name not in left_out}
    env |= {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAXSEIR_BACKEND": "xla"}

    def run(**more):
        command = [sys.executable, "-c", script]
        done = subprocess.run(command, env=env | more, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.split("\n", 1)

    assert run() == ["false", answer := "[0. 2. 4.]\n"]
    assert os.listdir(tmp_path) == ["kernels"]
    entries = list((tmp_path / "kernels").iterdir())
    for entry in entries:
        os.truncate(entry, 500)
    assert run(XLA_PYTHON_CLIENT_PREALLOCATE="true") == ["true", answer]
    assert min(entry.stat().st_size for entry in entries) > 500
