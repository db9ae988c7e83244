import dataclasses
import socket
import subprocess
import sys

import pytest

import rendezvous
from rendezvous import Config, ConfigError
from tests.support.lab import LOOPBACK, SECRET, start_member, until


def test_the_defaults_are_the_references():
    config = Config()
    assert config.dht_routers is None
    assert dataclasses.astuple(config.bootstrap)[:8] == (5, 4, 1.5, 0.1, 0.5, 2.0, True, False)
    assert dataclasses.astuple(config.publisher)[:4] == (True, 10, 10, 50)
    assert dataclasses.astuple(config.bubble_merge) == (True, 30, 60, 120, 4, 4)
    assert dataclasses.astuple(config.overlap_merge)[:5] == (True, 30, 60, 120, 4)
    assert dataclasses.astuple(config.dht)[:5] == (10, 10, 3, 5, 10)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: Config(listen="4000"), "HOST:PORT"),
        (lambda: Config(listen="::1:4000"), r"\[::1\]"),
        (lambda: Config(listen="localhost:70000"), "bad port"),
        (lambda: Config(dht_routers="127.0.0.1:1"), "list"),
        (lambda: Config(dht_routers=["127.0.0.1:0"]), "bad port"),
        (lambda: Config(peers=["abc@127.0.0.1:1"]), "64 hex"),
        (lambda: Config(advertise=["example.org:1"]), "IP addresses"),
        (lambda: Config(data_dir=""), "must be a path"),
        (lambda: Config(data_dir="~no-such-user/x"), "home"),
        (lambda: Config(hidden="yes"), "true or false"),
        (lambda: Config(dht_routers=["127.0.0.1:x"]), "^dht_routers: "),
        (lambda: Config(dht={}), "DhtConfig"),
        (lambda: Config(record_payload=bytes(129)), "128"),
        (lambda: Config(secret_rotation=len), "derive"),
        (lambda: rendezvous.PublisherConfig(base_interval=0), "above 0"),
        (lambda: rendezvous.PublisherConfig(max_jitter=float("nan")), "0 or more"),
        (lambda: rendezvous.DhtConfig(retries=10**400), "at most"),
        (lambda: rendezvous.BootstrapConfig(max_bootstrap_records=2.5), "whole number"),
    ],
)
def test_a_bad_setting_names_itself_and_the_cure(make, complaint):
    with pytest.raises(ConfigError, match=complaint):
        make()


def test_a_config_is_frozen_all_the_way_down():
    config = Config(dht_routers=(routers := ["127.0.0.1:1"]))
    routers.clear()
    assert config.dht_routers == ("127.0.0.1:1",)
    with pytest.raises(dataclasses.FrozenInstanceError):
        config.publisher.enabled = False


@pytest.mark.parametrize("secret", [b"", None, 5])
async def test_a_missing_secret_says_how_to_make_one(secret):
    with pytest.raises(ConfigError, match="rendezvous secret"):
        async with rendezvous.open_topic("room", secret=secret, config=LOOPBACK):
            pass


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM])
async def test_a_taken_port_is_one_clear_error(kind):
    with socket.socket(type=kind) as holder:
        holder.bind(("127.0.0.1", 0))
        config = dataclasses.replace(LOOPBACK, listen=f"127.0.0.1:{holder.getsockname()[1]}")
        with pytest.raises(rendezvous.StartupError, match="another port"):
            async with rendezvous.open_node(config):
                pass


async def test_the_callers_own_exception_comes_out_unwrapped():
    with pytest.raises(TypeError, match="encode it"):
        async with rendezvous.open_topic("room", secret=SECRET, config=LOOPBACK) as topic:
            await topic.broadcast("text")


async def test_one_topic_cannot_be_open_twice_on_a_node():
    async with rendezvous.open_node(LOOPBACK) as node, node.open_topic("a", secret=SECRET):
        with pytest.raises(ConfigError, match="already open"):
            async with node.open_topic("a", secret=SECRET):
                pass


async def test_a_host_name_that_cannot_be_encoded_is_one_failed_join(nursery):
    member = await start_member(nursery, LOOPBACK)
    await member.topic.join_peers([f"{'ab' * 32}@\u00e9_x:1"])
    await until(lambda: member.seen(rendezvous.JoinFailed))
    assert "not a host name" in member.seen(rendezvous.JoinFailed)[0].reason


async def test_a_topic_cannot_ask_for_what_only_its_node_can_give():
    async with rendezvous.open_node(LOOPBACK) as node:
        with pytest.raises(ConfigError, match="whole node"):
            node.open_topic(
                "a", secret=SECRET, config=Config(trust=rendezvous.TrustConfig(mode="strict"))
            )


def test_the_import_loads_nothing_optional():
    script = "import sys, rendezvous.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "trio" in loaded
    assert {"coincurve", "ecdsa", "httpx", "hypercorn", "iroh", "starlette", "zeroconf"}.isdisjoint(
        loaded
    )
