"""What stands in where a library has no wheel does just what that library does."""

import contextlib
import subprocess
import sys

import cbor2
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rendezvous._base import cbor
from rendezvous._base.bencode import bencode, pure_bdecode
from rendezvous.errors import ProtocolError

_WITHOUT_COMPILED_BENCODE = """
import sys
sys.modules["fastbencode._bencode_rs"] = None
import rendezvous.cli
from rendezvous._base import bencode
assert bencode.bdecode is bencode.pure_bdecode
"""


def test_pure_bencode_is_chosen_with_no_warning():
    command = [sys.executable, "-c", _WITHOUT_COMPILED_BENCODE]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_pure_bencode_reads_what_was_written():
    message = {b"a": [1, -2, b"", {b"": b"x"}], b"t": b"1234"}
    assert pure_bdecode(bencode(message), 32) == message


@pytest.mark.parametrize("data", [b"ld1:ai0eed-8:e", b"d+1:ai0ee", b"1 :a", b"5:a", b"l" * 40])
def test_pure_bencode_refuses_bad_lengths_and_depth(data):
    with pytest.raises((ValueError, RecursionError)):
        pure_bdecode(data, 32)


REFUSED_CBOR = {
    "a tag": "c24101",
    "an indefinite array": "9f01ff",
    "an indefinite string": "5f4101ff",
    "a repeated key": "a2616101616102",
    "a repeated key with a longer head": "a261610178016102",
    "a number as a key": "a10101",
    "nine levels": "81" * 9 + "01",
    "a lone break": "81ff",
    "a long form of a short simple value": "f810",
    "more items than bytes": "9b" + "ff" * 8,
    "bad UTF-8": "61ff",
    "nothing": "",
}


@pytest.mark.parametrize("has_own_checks", sorted({False, cbor._HAS_OWN_CHECKS}))
@pytest.mark.parametrize("what", REFUSED_CBOR)
def test_cbor_is_refused_with_or_without_the_librarys_checks(monkeypatch, what, has_own_checks):
    monkeypatch.setattr(cbor, "_HAS_OWN_CHECKS", has_own_checks)
    with pytest.raises(ProtocolError):
        cbor.decode(bytes.fromhex(REFUSED_CBOR[what]))


_HEADS = bytes.fromhex("00 01 18 20 40 41 5f 60 61 78 80 81 82 9f a0 a1 a2 c2 f5 f8 f9 ff")


@pytest.mark.skipif(not cbor._HAS_OWN_CHECKS, reason="compares with cbor2 6")
@settings(max_examples=300)
@given(st.lists(st.sampled_from(_HEADS), max_size=12).map(bytes))
@example(b"\x81" * 8 + b"\x80")
@example(cbor2.dumps({"a": [2**64 - 1, -1, 1.5, None], b"a": bytes(300)}) + b"more")
def test_our_checks_of_cbor_agree_with_the_librarys(data):
    ours = theirs = None
    with contextlib.suppress(ValueError, cbor2.CBORError):
        ours = repr(cbor2.loads(data[: cbor.check_shape(data)]))
    with contextlib.suppress(ProtocolError):
        theirs = repr(cbor.decode(data))
    assert ours == theirs
