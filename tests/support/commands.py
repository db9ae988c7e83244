"""The `rendezvous` command as a child process."""

import json
import os
import queue
import subprocess
import sys
import threading
import time

from .lab import SECRET

COMMAND = [sys.executable, "-m", "rendezvous"]


def environment(secret=SECRET, **extra):
    return {**os.environ, **({"RENDEZVOUS_SECRET": secret} if secret else {}), **extra}


def run(*arguments, secret=SECRET, input=b"", **variables):
    command = [*COMMAND, *map(str, arguments)]
    env = environment(secret, **variables)
    return subprocess.run(command, input=input, capture_output=True, env=env, timeout=60)


def private(router):
    return ["--listen", "127.0.0.1:0", "--dht", router]


def wait_for(condition, seconds=30, steady=0):
    """Until `condition` holds, and has held for `steady` seconds."""
    deadline, since = time.monotonic() + seconds, None
    while True:
        now = time.monotonic()
        since = (since or now) if condition() else None
        if since and now >= since + steady:
            return
        assert now < deadline, "it did not happen in time"
        time.sleep(0.1)


class Process:
    """Runs with --json unless told otherwise, and collects stdout's lines."""

    def __init__(
        self,
        *arguments,
        secret=SECRET,
        as_json=True,
        inside=None,
        program=COMMAND,
        flag=True,
        stderr=subprocess.PIPE,
    ):
        self.popen = subprocess.Popen(
            [
                *(inside.prefix if inside else ()),
                *program,
                *map(str, arguments),
                *["--json"] * (as_json and flag),
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stderr,
            env=environment(secret),
        )
        self.lines = []
        self._parse = json.loads if as_json else bytes
        self._queue = queue.Queue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        for line in self.popen.stdout:
            self._queue.put(line)

    def type(self, text):
        self.popen.stdin.write(text if isinstance(text, bytes) else text.encode())
        self.popen.stdin.flush()

    def events(self, event, **fields):
        wanted = {"event": event, **fields}.items()
        return [line for line in self.lines if wanted <= line.items()]

    def wait_until(self, condition, seconds=30):
        deadline = time.monotonic() + seconds
        while not condition():
            try:
                line = self._queue.get(timeout=max(deadline - time.monotonic(), 0))
            except queue.Empty:
                raise TimeoutError(f"still waiting after {self.lines}") from None
            self.lines.append(self._parse(line))

    def drain(self):
        while not self._queue.empty():
            self.lines.append(self._parse(self._queue.get()))

    def neighbors(self):
        self.drain()
        latest = {e["peer"]: e["event"] for e in self.lines if e["event"].startswith("neighbor_")}
        return {peer for peer, event in latest.items() if event == "neighbor_up"}

    def expect(self, event, count=1, **fields):
        self.wait_until(lambda: len(self.events(event, **fields)) >= count)
        return self.events(event, **fields)[count - 1]

    @property
    def contact(self):
        listening = self.expect("listening")
        return f"{listening['id']}@{listening['addrs'][0]}"

    def finish(self, signal=None):
        """End its input, or send a signal; return the exit status."""
        if signal is None:
            self.popen.stdin.close()
        else:
            self.popen.send_signal(signal)
        status = self.popen.wait(30)
        self._reader.join()
        self.drain()
        self.stderr = self.popen.stderr.read().decode()
        return status

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.popen.kill()
        self.popen.wait()
        self._reader.join()
        for pipe in filter(None, (self.popen.stdin, self.popen.stdout, self.popen.stderr)):
            pipe.close()
