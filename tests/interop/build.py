"""Builds the Rust test peer, with everything that cargo writes kept outside the checkout."""

import functools
import os
import shutil
import subprocess
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "trio-rendezvous")
PEER = CACHE / "target/release/interop-peer"


@functools.cache
def build_peer():
    source = CACHE / "peer"
    shutil.copytree(Path(__file__).with_name("peer"), source, dirs_exist_ok=True)
    command = ["cargo", "build", "--release", "--quiet", "--target-dir", CACHE / "target"]
    subprocess.run(command, cwd=source, check=True, timeout=3000)
    return PEER


if __name__ == "__main__":
    made = subprocess.run([build_peer(), "fixtures"], check=True, stdout=subprocess.PIPE)
    Path(__file__).with_name("fixtures.json").write_bytes(made.stdout)
