"""What a peer may call itself, and which names a reader could take for each other.

A name is letters and digits of any script, with `._@-`, in Unicode's form NFC. It holds nothing
that a shell or a terminal gives a meaning to. Release 0.1.0 knows ASCII names alone.
"""

import functools
import re
import unicodedata

from ..errors import ConfigError

MAX_NAME_BYTES = 64
"""In UTF-8. It is the room that tickets and members' entries have for a name."""

_ASCII_NAME = re.compile(r"[A-Za-z0-9][\w.@-]*", re.ASCII)
_SHAPE = re.compile(r"(?:LM{0,4})(?:LM{0,4}|P)*")
"""Of letters or digits, marks and punctuation. UTS #39, section 5.4, allows four marks in a row."""
_KINDS = dict.fromkeys(("Lu", "Ll", "Lt", "Lm", "Lo", "Nd"), "L") | {"Mn": "M", "Mc": "M"}
_INVISIBLE = re.compile(
    r"[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u3164\ufe00-\ufe0f\uffa0\U000e0100-\U000e01ef]"
)
"""The letters and marks that have Unicode's property Default_Ignorable_Code_Point."""
_ASCII_PROTOTYPES = str.maketrans({"0": "O", "1": "l", "I": "l", "m": "rn"})
"""All that Unicode's table says of ASCII names, so that most nodes never load the table."""


def is_name(name: object) -> bool:
    if not isinstance(name, str) or len(name.encode(errors="replace")) > MAX_NAME_BYTES:
        return False
    if name.isascii():
        return bool(_ASCII_NAME.fullmatch(name))
    shape = "".join("P" if c in "._@-" else _KINDS.get(unicodedata.category(c), "?") for c in name)
    is_visible = not _INVISIBLE.search(name)
    return bool(_SHAPE.fullmatch(shape)) and is_visible and unicodedata.is_normalized("NFC", name)


def parse_name(name: object) -> str:
    """The one spelling of a name, however a keyboard or a file system composed its accents."""
    if isinstance(name, str) and is_name(composed := unicodedata.normalize("NFC", name)):
        return composed
    raise ConfigError(
        f"name must be letters, digits and ._@- in up to {MAX_NAME_BYTES} bytes, not {name!r}"
    )


def skeleton(name: str) -> str:
    """A key that look-alike names share, after UTS #39, section 4. It is not for showing.

    Letter case and accents still tell names apart, as they do for a reader.
    """
    if name.isascii():
        return name.translate(_ASCII_PROTOTYPES)
    # The second round takes in what the first leaves: wide and styled letters, and ligatures.
    for form in ("NFD", "NFKD"):
        name = unicodedata.normalize(form, name).translate(_prototypes())
    # A second copy of a mark is drawn on top of the first.
    return re.sub(r"([\u0300-\u036f])\1+", r"\1", unicodedata.normalize("NFD", name))


@functools.cache
def _prototypes() -> dict[int, str]:
    """Unicode's confusables.txt. The library lists each of its pairs in both directions."""
    from confusable_homoglyphs.confusables import confusables_data

    def bare(text: str) -> str:
        return text.strip("\u200e")  # The library keeps the marks around right-to-left letters.

    def rank(text: str) -> tuple[int, int, str]:
        """A prototype has the most partners. Of a lone pair, we take the longer or the earlier."""
        return -len(confusables_data[text]), -len(bare(text)), bare(text)

    table = {}
    for text, partners in confusables_data.items():
        prototype = min(text, partners[0]["c"], key=rank)
        if prototype != text and len(bare(text)) == 1:
            table[ord(bare(text))] = bare(prototype)
    return table
