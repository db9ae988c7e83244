"""Bencode by fastbencode, which is pure Python wherever it has no compiled wheel."""

import warnings
from typing import Any

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "failed to load compiled extension")
    import fastbencode
    from fastbencode import _bencode_py, bencode

__all__ = ["bdecode", "bencode"]


class _PureDecoder(_bencode_py.BDecoder):
    """Left alone, it reads numbers as `int` does. A negative length then makes it loop for ever."""

    def decode_bytes(self, data: bytes, start: int) -> Any:
        if not data[start : data.index(b":", start)].isdigit():
            raise ValueError("a length has only digits")
        return super().decode_bytes(data, start)  # type: ignore[no-untyped-call]


def pure_bdecode(data: bytes, max_depth: int | None = None) -> Any:
    # A decoder counts its depth in itself, so nodes in different threads cannot share one.
    return _PureDecoder().bdecode(data, max_depth)  # type: ignore[no-untyped-call]


bdecode = pure_bdecode if fastbencode.bdecode is _bencode_py.bdecode else fastbencode.bdecode
