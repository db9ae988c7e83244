"""What `join` does for a person at a terminal. Its modules load only there, as they are slow to."""

import os


def is_terminal() -> bool:
    return os.isatty(0) and os.isatty(1) and os.environ.get("TERM") not in ("dumb", "unknown")
