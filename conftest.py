"""Fixtures for every test, and the collection of the docs' snippets as tests."""

import os
from pathlib import Path

import pytest

DATA = Path(__file__).parent.parent / "shared" / "data"


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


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
    import jax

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
