"""The optional parts, and the error that names how to install one."""

import importlib.util

from ..errors import StartupError

EXTRAS = {
    "hub": ("starlette", "hypercorn", "httpx", "anyio", "prometheus_client"),
    "iroh": ("iroh",),
    "lan": ("zeroconf",),
}


def install_command(extra: str) -> str:
    # Our name is on no package index, so asking pip for it could fetch a stranger's package.
    command = f"run `pip install '.[{extra}]'` in a clone of Rendezvous"
    if extra == "iroh":
        return f"{command}, but iroh has no wheels for Intel Macs, musl or Windows on Arm"
    return command


def is_installed(extra: str, *modules: str) -> bool:
    return all(importlib.util.find_spec(name) is not None for name in modules or EXTRAS[extra])


def require(extra: str, *modules: str) -> None:
    """With `modules`, only that part of the extra."""
    if not is_installed(extra, *modules):
        raise StartupError(f"this needs the {extra} extra; {install_command(extra)}")
