"""The hub as programs that we did not write see it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import trio

from tests.support.commands import Process, private, run
from tests.support.hubs import start_hub
from tests.swarm.test_direct import echo

pytestmark = pytest.mark.tools


def test_a_post_by_curl_reaches_another_hubs_stream_and_a_join_process(tmp_path):
    def hub(name):
        folder = ("--data-dir", tmp_path / name)
        token = run("token", "create", "me", "--scope", "read", "--scope", "write", *folder).stdout
        curl = ["curl", "-sSfN", "--noproxy", "*", "-H", b"Authorization: Bearer " + token.strip()]
        return Process("serve", "room", *options, *folder, "--hub", "127.0.0.1:0"), curl

    with Process("dht", "--listen", "127.0.0.1:0") as dht:
        options = private(dht.expect("listening")["addrs"][0])
        (near, post), (far, follow) = hub("near"), hub("far")
        with near, far, Process("join", "room", *options) as member:
            urls = [each.expect("listening")["hub"] + "/topics/room/" for each in (near, far)]
            program = [*follow, "--max-time", "120"]
            with Process(urls[1] + "events", program=program, as_json=False) as stream:
                stream.wait_until(lambda: b": live\n" in stream.lines)
                for each in (near, far, member):
                    each.expect("neighbor_up", 2)
                answer = subprocess.check_output([*post, "-d", "hello", urls[0] + "messages"])
                id = json.loads(answer)["id"]
                assert member.expect("message", text="hello")["id"] == id
                stream.wait_until(lambda: b'"text": "hello"' in stream.lines[-1])
                assert stream.lines[-3:-1] == [f"id: {id}\n".encode(), b"event: message\n"]


@pytest.mark.timeout(400)
async def test_schemathesis_finds_no_fault(nursery, tmp_path):
    hub = await start_hub(nursery, wallets=["*"], requests_per_second=10**6)
    far = await start_hub(nursery, beside=hub)
    nursery.start_soon(echo, far.topic)
    parameters = f'[parameters]\n"path.topic" = "room"\n"path.member" = "{far.topic.id}"\n'
    (tmp_path / "schemathesis.toml").write_text(parameters)
    command = [
        *(Path(sys.executable).with_name("schemathesis"), "run", hub.url + "/openapi.json"),
        *("--header", "Authorization: Bearer both", "--seed", "1", "--max-examples", "25"),
        *("--exclude-path-regex", "/events$"),  # It never ends.
    ]
    result = await trio.run_process(command, cwd=tmp_path, check=False, capture_stdout=True)
    assert result.returncode == 0, result.stdout.decode()
    assert hub.topic.statistics().messages_sent > 0
