"""Turn the bytes of a text file into UTF-8 with plain line ends."""

import codecs

from ddc_lightning.data.files.formats import File
from ddc_lightning.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_START = 1 << 16
_SIGNATURES = {
    b"PK\x03\x04": "an Excel workbook or a zip archive. Rename it to .xlsx or .zip",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. Rename it to .xls",
    b"PAR1\x15": "a Parquet file. Rename it to .parquet",
    b"<stata_dta>": "a Stata file. Rename it to .dta",
}


def read_as_utf8(path: File, encoding: str | None) -> tuple[bytes, bool]:
    """Return the file's text, and whether its code page had to be guessed."""
    data = path.path.read_bytes()
    for signature, description in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{path} is not a text file: it is {description}.")
    known = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    guessed = False
    if known or not data.isascii():
        try:
            text = data.decode(known or "utf-8")
        except UnicodeError as error:
            if known:
                before = data[: getattr(error, "start", 0)].decode(known, errors="ignore")
                line = before.count("\n") + 1
                raise InputError(
                    f"{path}, line {line}: the text is not valid {known}. "
                    "Check data.read.encoding, or save the file as UTF-8."
                ) from None
            # Digits and delimiters are the same in every code page; labels are checked later.
            text, guessed = data.decode("cp1252", errors="replace"), True
        data = text.lstrip("\ufeff").encode()
    data = data.rstrip(b"\x00\x1a")  # padding, and the end-of-file mark of DOS
    if b"\x00" in data:
        raise InputError(
            f"{path} is not a text file, or not in the expected encoding (data.read.encoding)."
        )
    if b"\r" in data:
        doubled = b"\r\r\n" in data[:_START]
        data = data.replace(b"\r\r\n" if doubled else b"\r\n", b"\n")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, guessed


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:2000]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
