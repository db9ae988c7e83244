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
    call(tmp_path / "env/bin/python", "-c", "import iroh", cwd=tmp_path)


HAS_IROH = {
    "x86_64-pc-windows-msvc": True,
    "aarch64-apple-darwin": True,
    "x86_64-apple-darwin": False,
    "x86_64-manylinux_2_28": True,
    "aarch64-manylinux_2_28": True,
    "x86_64-unknown-linux-musl": False,
    "aarch64-unknown-linux-musl": False,
}


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    """Both wheels of a release, for an installer to choose from."""
    folder = tmp_path_factory.mktemp("wheels")
    for libc in ("glibc", "musl"):
        build = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT]
        call("env", f"WHEEL_LIBC={libc}", *build, cwd=folder)
    return folder


@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13", "3.14"])
@pytest.mark.parametrize("platform", HAS_IROH)
def test_everything_resolves_with_no_compiler(wheels, tmp_path, platform, python):
    (wheel,) = wheels.glob("*musllinux*.whl" if "musl" in platform else "*-any.whl")
    (tmp_path / "wanted.in").write_text(f"trio-rendezvous[all] @ {wheel.as_uri()}")
    resolved = call(
        *(sys.executable, "-m", "uv", "pip", "compile", "--quiet", "--native-tls", "wanted.in"),
        *("--python-platform", platform, "--python-version", python),
        *("--only-binary", ":all:", "--no-binary", "fastbencode"),  # See the next test.
        cwd=tmp_path,
    )
    names = {line.partition("==")[0] for line in resolved.splitlines()}
    assert ("iroh" in names) == HAS_IROH[platform]
    assert {"hypercorn", "zeroconf", "ecdsa" if python == "3.14" else "coincurve"} <= names


def test_the_stand_ins_install_with_no_compiler_and_pass_the_parsers_tests(tmp_path):
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-cache-dir", "--no-deps"]
    install += ["--target", tmp_path, "--no-binary", "fastbencode"]
    call("env", f"PATH={tmp_path}", *install, "fastbencode<0.4", "cbor2>=5.9,<6", cwd=tmp_path)
    assert not list(tmp_path.glob("fastbencode/*.so"))
    tests = ["tests/test_fallbacks.py", "tests/parsers", "tests/records/test_format.py"]
    call("env", f"PYTHONPATH={tmp_path}", sys.executable, "-m", "pytest", *tests, cwd=ROOT)
