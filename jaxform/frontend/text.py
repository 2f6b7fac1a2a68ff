"""Text files as people save them."""

import codecs
import unicodedata
import warnings

_GUESSED = (
    "the file is not UTF-8, so it was read as Western European (cp1252); if its text comes out "
    "garbled, save it as UTF-8, or give a table's --encoding"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, given: str | None = None) -> str:
    """By the byte-order mark; else UTF-16 if it looks it, UTF-8 if it is, or Windows' cp1252."""
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if given and not encodings:
        encodings = [given]
    if not encodings and b"\0" in data:
        even, odd = data[::2].count(0), data[1::2].count(0)
        encodings = ["utf-16-be" if even > odd else "utf-16-le"] * (even + odd > len(data) / 4)
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except (UnicodeError, LookupError):
            continue
        if "\0" not in text:
            if encoding == "cp1252" and not given:
                warnings.warn(_GUESSED, stacklevel=2)
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise ValueError(f"it is not text in {given or 'a known encoding'}; save it as UTF-8")


def canonical(name: str) -> str:
    """One spelling for names that look the same, such as µ and μ."""
    return unicodedata.normalize("NFKC", name).replace("\u200b", "").replace("\ufeff", "").strip()
