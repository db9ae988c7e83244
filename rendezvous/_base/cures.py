"""Commands that a message tells its reader to run. Each must work when it is pasted."""

import shlex
import subprocess
import sys
from pathlib import Path


def shell_words(*words: str | Path) -> str:
    """As this platform's shell reads them. A path is made to hold from any folder."""
    texts = [str(word.absolute()) if isinstance(word, Path) else word for word in words]
    if sys.platform == "win32":
        return subprocess.list2cmdline(texts)
    return shlex.join(texts)


def command_on(data_dir: Path, *words: str) -> str:
    return f"`rendezvous {shell_words(*words, '--data-dir', data_dir)}`"
