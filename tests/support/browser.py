"""Headless Chromium, driven by its debugging protocol over a pair of pipes."""

import base64
import json
import os
import shutil
import subprocess
from contextlib import asynccontextmanager

import trio


def chromium(profile):
    return [
        shutil.which("chromium"),
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
        f"--user-data-dir={profile}",
    ]


class Page:
    def __init__(self, process):
        self.errors = []
        self._process, self._unread, self._number, self._session = process, b"", 0, {}

    async def call(self, method, **params):
        self._number += 1
        request = {"id": self._number, "method": method, "params": params, **self._session}
        await self._process.stdin.send_all(json.dumps(request).encode() + b"\0")
        while True:
            while b"\0" not in self._unread:
                assert (data := await self._process.stdout.receive_some()), "Chromium has gone"
                self._unread += data
            line, self._unread = self._unread.split(b"\0", 1)
            if (message := json.loads(line)).get("method") == "Runtime.exceptionThrown":
                self.errors.append(message)
            elif message.get("id") == self._number:
                return message["result"]

    async def value(self, script):
        answer = await self.call("Runtime.evaluate", expression=script, returnByValue=True)
        return answer["result"].get("value")

    async def until(self, script):
        with trio.fail_after(60):
            while not await self.value(f"Boolean({script})"):  # noqa: ASYNC110
                await trio.sleep(0.1)

    async def submit(self, field, text):
        await self.value(f"document.getElementById('{field}').focus()")
        await self.call("Input.insertText", text=text)
        await self.call("Input.dispatchKeyEvent", type="keyDown", key="Enter", text="\r")

    async def screenshot(self, path):
        path.write_bytes(base64.b64decode((await self.call("Page.captureScreenshot"))["data"]))

    async def emulate(self, width, height, scheme):
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        await self.call("Emulation.setDeviceMetricsOverride", **screen)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        await self.call("Emulation.setEmulatedMedia", features=features)


@asynccontextmanager
async def open_page(url, profile):
    on_pipes = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
    command = [*on_pipes, *chromium(profile), "--remote-debugging-pipe", "--window-size=1100,880"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = await trio.lowlevel.open_process(command, **pipes)
    try:
        page = Page(process)
        target = await page.call("Target.createTarget", url=url)
        page._session = await page.call("Target.attachToTarget", **target, flatten=True)
        await page.call("Runtime.enable")
        yield page
    finally:
        with trio.move_on_after(20, shield=True):
            await process.stdin.aclose()  # It quits at the end of its pipe.
            await process.wait()
        process.kill()
