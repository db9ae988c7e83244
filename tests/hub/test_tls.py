"""Verifying a hub from elsewhere: by its names, and by every pin that there has been."""

import re
import shlex
import shutil
import ssl
import subprocess
from pathlib import Path

import pytest
import trio

from rendezvous import ConfigError
from rendezvous.hub import HubError, open_hub_client
from rendezvous.hub.settings import HubConfig
from rendezvous.identity.certificate import Certificate, TlsKey
from rendezvous.identity.verifier import Pinned
from tests.support.commands import COMMAND, Process, run, wait_for
from tests.support.hubs import start_hub
from tests.support.namespaces import Namespaces

RELEASED_KEYS = Path(__file__).parents[1] / "promises/version-1/data/keys"


async def shown_to(hub, context, host):
    async with trio.SSLStream(await hub.connect(), context, server_hostname=host) as stream:
        await stream.do_handshake()
        return stream.getpeercert(binary_form=True)


async def check_pins(hub):
    for pin in TlsKey.of(hub.member.parts.identity.certificate.der).fingerprints:
        async with open_hub_client(hub.url, token="read", pins=[pin]) as client:
            assert (await client.status())["id"] == hub.member.id.hex()


@pytest.mark.parametrize("authority", ["keys/tls.crt", "hub-ca.crt"])
async def test_a_hub_passes_by_its_names_and_by_both_pins(nursery, tmp_path, authority):
    if authority == "hub-ca.crt":
        shutil.copytree(RELEASED_KEYS, tmp_path / "keys")
    hub = await start_hub(nursery, data_dir=tmp_path, tls=True, hosts=["127.0.0.1", "Hüb.example"])
    context = ssl.create_default_context(cafile=tmp_path / authority)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    for host in ("localhost", "hüb.example"):
        await shown_to(hub, context, host)
    with pytest.raises(trio.BrokenResourceError):
        await shown_to(hub, context, "other.example")
    async with open_hub_client(hub.url, token="read", ca_file=tmp_path / authority) as client:
        await client.status()
    await check_pins(hub)
    async with open_hub_client(hub.url, token="read", pins=["SHA256:" + "0" * 64]) as client:
        with pytest.raises(HubError, match="not the pinned one"):
            await client.status()
    if authority == "hub-ca.crt":
        for file in RELEASED_KEYS.iterdir():
            assert (tmp_path / "keys" / file.name).read_bytes() == file.read_bytes()


async def test_a_released_certificate_is_presented_as_it_is(nursery, tmp_path):
    shutil.copytree(RELEASED_KEYS, tmp_path / "keys")
    hub = await start_hub(nursery, data_dir=tmp_path, tls=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    stored = ssl.PEM_cert_to_DER_cert((RELEASED_KEYS / "tls.crt").read_text())
    assert await shown_to(hub, context, "localhost") == stored
    await check_pins(hub)


def test_a_pinned_certificate_counts_in_a_chain_only_for_its_own_key():
    pinned, other = Certificate.generate(), Certificate.generate()
    for pin in TlsKey.of(pinned.der).fingerprints:
        verifier = Pinned(frozenset([pin]))
        assert verifier.accepts_chain(pinned.for_hosts(["a"]).der, [pinned.der])
        assert not verifier.accepts_chain(other.for_hosts(["a"]).der, [pinned.der])


@pytest.mark.parametrize("host", ["", "a b", "a:80", "https://a", "a..b"])
def test_what_is_no_host_is_refused(host):
    with pytest.raises(ConfigError, match="is not a host"):
        HubConfig(hosts=[host])


@pytest.mark.namespaces
@pytest.mark.parametrize("keys", ["new", "released", "released with hosts"])
def test_the_usual_tools_verify_a_hub_from_another_machine(tmp_path, keys):
    state, log, config = tmp_path / "state", tmp_path / "log", tmp_path / "hub.toml"
    if keys != "new":
        shutil.copytree(RELEASED_KEYS, state / "keys")
    hosts = ["10.9.0.1"] * (keys == "released with hosts")
    config.write_text(f"version = 1\ndht_routers = []\nhub.hosts = {hosts}\n")
    token = run("token", "create", "me", "--scope", "write", "--data-dir", state).stdout
    (tmp_path / "token").write_bytes(token)
    with Namespaces() as namespaces, log.open("wb") as stderr:
        bridge = namespaces.bridge()
        server, client = (namespaces.host(bridge, f"10.9.0.{n}", "10.9.0.9") for n in (1, 2))

        def there(line):
            command = [*client.prefix, "env", "no_proxy=*", "sh", "-c", line]
            return subprocess.run(command, capture_output=True, timeout=60)

        options = ("--config", config, "--data-dir", state, "--no-iroh", "--hub", "0.0.0.0:8443")
        with Process("serve", "room", *options, inside=server, as_json=False, stderr=stderr):
            wait_for(lambda: "/healthz" in log.read_text())
            (line,) = re.findall("curl .*", log.read_text())
            assert there(line).stdout == b'{"ok":true}'
            assert there(re.sub("sha256//.{8}", "sha256//AAAAAAAA", line)).returncode == 90
            if keys == "released":
                return
            authority = state / ("hub-ca.crt" if hosts else "keys/tls.crt")
            server.add_address("10.9.0.3")  # The hub did not have this one when it started.
            for url in ("https://10.9.0.1:8443", "https://10.9.0.3:8443"):
                assert there(f"curl {url}/healthz").returncode == 60
                for tool in ("curl --cacert", "wget -O- --ca-certificate"):
                    result = there(f"{tool} {authority} {url}/healthz")
                    assert result.stdout == b'{"ok":true}', result.stderr
            send = f"send --hub {url} --ca-file {authority} --token-file {tmp_path}/token room hi"
            assert there(f"{shlex.join(COMMAND)} {send}").returncode == 0
