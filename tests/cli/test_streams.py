import io
import os
import sys

import pytest

from rendezvous.cli._streams import read_some, write_all

CODE_PAGE = io.TextIOWrapper(io.BytesIO(), "cp1252")


@pytest.mark.parametrize(
    ("platform", "chosen", "expected"),
    [
        ("win32", "", "é世".encode()),
        ("win32", "cp1252", b"\xe9\\u4e16"),
        ("linux", "", b"\xe9\\u4e16"),
    ],
)
def test_redirected_output_is_utf8_on_windows_unless_the_user_chose(platform, chosen, expected):
    reader, writer = os.pipe()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        patch.setenv("PYTHONIOENCODING", chosen)
        write_all(writer, "é世", CODE_PAGE)
    os.close(writer)
    assert (read_some(reader), read_some(reader)) == (expected, b"")
    os.close(reader)
