"""Leaves iroh out of the dependencies on musl, for which it has no wheel.

No environment marker tells musl from glibc, so the choice is made when our wheel is built. A wheel
without iroh is tagged for musl, where installers prefer it to the one for any platform.
"""

import os
import sysconfig
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface

_MUSL_TAG = "py3-none-musllinux_1_1_aarch64.musllinux_1_1_x86_64"


def _is_for_musl() -> bool:
    """`WHEEL_LIBC=musl` builds that wheel on any machine."""
    return "musl" in (
        os.environ.get("WHEEL_LIBC") or sysconfig.get_config_var("HOST_GNU_TYPE") or ""
    )


class Dependencies(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        more = [] if _is_for_musl() else self.config["dependencies-except-on-musl"]
        metadata["dependencies"] = [*self.config["dependencies"], *more]


class Tag(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # On other processors the markers leave iroh out anyway, so the usual tag is true.
        is_native = "WHEEL_LIBC" not in os.environ
        if _is_for_musl() and (not is_native or os.uname().machine in ("aarch64", "x86_64")):
            build_data["tag"] = _MUSL_TAG
