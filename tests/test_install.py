import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]


def call(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE).stdout.decode()


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_an_installation_outside_the_checkout(tmp_path, source):
    call(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    pip, target = tmp_path / "env/bin/pip", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(pip, "wheel", "--quiet", "--no-deps", ROOT, cwd=tmp_path)
        (target,) = tmp_path.glob("*.whl")
    call(pip, "install", "--quiet", "--only-binary", ":all:", target, cwd=tmp_path)
    assert "together again" in call(tmp_path / "env/bin/rendezvous", "demo", cwd=tmp_path)
    simulated = call(
        tmp_path / "env/bin/rendezvous", "sim", "cold-start", "--report", "r.html", cwd=tmp_path
    )
    assert "met" in simulated
    assert list(tmp_path.glob("env/lib/*/site-packages/rendezvous/py.typed"))
