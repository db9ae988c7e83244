import gc
import ipaddress
import itertools
import os
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings

from rendezvous.sim._time import run_virtually
from rendezvous.sim._world import open_world
from tests.support.bytecode import write_bytecode
from tests.support.lab import Lab, Roster
from tests.support.libtorrent_dht import LibtorrentDht
from tests.support.namespaces import Namespaces
from tests.support.release import release  # noqa: F401

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

_HOMES = itertools.count()

for variable in [name for name in os.environ if name.startswith("RENDEZVOUS_")]:
    del os.environ[variable]


def _stay_on_loopback(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event == "socket.getaddrinfo" and (arguments[0] or "").isascii():  # DNS gets only ASCII.
        host = arguments[0].decode() if isinstance(arguments[0], bytes) else arguments[0]
    else:
        return
    if host not in (None, "localhost"):
        address = ipaddress.ip_address(host)
        assert address.is_loopback or address.is_unspecified, f"a test tried to reach {host}"


sys.addaudithook(_stay_on_loopback)


def pytest_sessionstart(session):
    if not hasattr(session.config, "workerinput"):
        write_bytecode()


def pytest_collection_finish():
    """The modules and the tests last for the whole run, so the collector need not visit them."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "lab" in item.fixturenames:
            item.add_marker(pytest.mark.trio(run=lambda test, **_: run_virtually(test, seed=1)))


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """An iroh endpoint multicasts for a UPnP gateway, so it must not see a real network."""
    if not pyfuncitem.get_closest_marker("isolated") or "TEST_IS_ISOLATED" in os.environ:
        return None
    with Namespaces() as network:
        command = [*network.add().prefix, sys.executable, "-m", "pytest", "-m", "isolated"]
        inner = subprocess.run(
            [*command, pyfuncitem.nodeid],
            cwd=pyfuncitem.config.rootpath,
            env={**os.environ, "TEST_IS_ISOLATED": "1"},
            capture_output=True,
            text=True,
        )
    assert inner.returncode == 0, inner.stdout + inner.stderr
    return True


@pytest.fixture(autouse=True)
def _own_home(tmp_path_factory, monkeypatch):
    """`serve` keeps its identity in the platform's data directory."""
    home = tmp_path_factory.getbasetemp() / f"data-{next(_HOMES)}"
    for variable in ("XDG_DATA_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"):
        monkeypatch.setenv(variable, str(home))


def pytest_generate_tests(metafunc):
    """What starts members to test the history, chats or the hub runs in both trust modes."""
    if metafunc.definition.path.parent.name in ("history", "chat", "hub") and (
        "nursery" in metafunc.fixturenames
    ):
        metafunc.parametrize("_trust_mode", ["tofu", "strict"], indirect=True)


@pytest.fixture(autouse=True)
def _trust_mode(request, monkeypatch):
    if getattr(request, "param", None) == "strict":
        monkeypatch.setattr(Roster, "in_force", Roster())


@pytest.fixture
async def lab(nursery):
    """Nodes on an in-memory internet, in virtual time."""
    async with open_world(seed=1) as world:
        yield Lab(world, nursery)


@pytest.fixture
def libtorrent_dht():
    with LibtorrentDht(12) as dht:
        yield dht
