"""The released code, installed from this repository's history into an environment of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

RELEASE = "13a3458ec895cbbe9e66910aa352ceebe69fb49d"
_ROOT = Path(__file__).parents[2]


def _call(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE).stdout


def install_release(folder):
    """Returns the interpreter of the new environment."""
    (folder / "source.tar").write_bytes(
        _call("git", "archive", "--prefix=source/", RELEASE, cwd=_ROOT)
    )
    _call(sys.executable, "-m", "venv", "env", cwd=folder)
    # Without -I, PYTHONPATH or the working directory would put today's code in the release's place.
    python = [str(folder / "env/bin/python"), "-I"]
    _call(*python, "-m", "pip", "install", "--quiet", "./source.tar", cwd=folder)
    imported = _call(*python, "-c", "import rendezvous; print(rendezvous.__file__)", cwd=_ROOT)
    assert Path(imported.decode().strip()).is_relative_to(folder)
    return python[0]


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The released command, for `Process(program=...)`. A test that uses it is marked `install`."""
    return [install_release(tmp_path_factory.mktemp("release")), "-I", "-m", "rendezvous"]
