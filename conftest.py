"""Fixtures for every test, and the collection of the docs' snippets as tests."""

import contextlib
import gc
import os
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import pytest
from sybil import Sybil
from sybil.parsers.markdown import PythonCodeBlockParser, SkipParser

ROOT = Path(__file__).parent
DATA = ROOT.parent / "shared" / "data"

# XLA compiles with less optimisation, and the collector is set as on the command line.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
gc.set_threshold(100_000)


def pytest_configure(config):
    """The run's processes share their compiled programs, in a folder that starts empty."""
    folder = tempfile.TemporaryDirectory(prefix="jaxseir-", ignore_cleanup_errors=True)
    config.add_cleanup(folder.cleanup)
    os.environ.setdefault("JAXSEIR_CACHE_DIR", os.path.join(folder.name, "kernels"))
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(folder.name, "xla"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _closed_figures():
    """Once any library has imported pyplot, it keeps every figure, and warns of many."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def data():
    """The folder of public data files, which is not part of the project."""
    folder = Path(os.environ.get("JAXSEIR_DATA", DATA))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no public data in {folder}")
    return folder.resolve()


@pytest.fixture
def x64():
    """Float64 for tests of `js.pure`, which follows the caller's precision."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Run the command line in this process and a scratch folder. Gives (code, stdout, stderr)."""
    from jaxseir.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return ended.value.code, *capsys.readouterr()

    return run


def _enter_scratch_folder(namespace):
    namespace["_scratch"] = scratch = contextlib.ExitStack()
    folder = scratch.enter_context(tempfile.TemporaryDirectory())
    shutil.copytree(ROOT / "examples", Path(folder, "examples"))
    scratch.enter_context(contextlib.chdir(folder))
    # A page may turn on float64, as a user would, without doing so for other tests.
    scratch.callback(jax.config.update, "jax_enable_x64", False)


pytest_collect_file = Sybil(
    parsers=[PythonCodeBlockParser(), SkipParser()],
    patterns=["*.md"],
    setup=_enter_scratch_folder,
    teardown=lambda namespace: namespace["_scratch"].close(),
).pytest()
