"""Unpack compressed files, up to a limit."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ddc_lightning.data.files.formats import READ_FORMATS, File
from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.limits import require_within

_STREAMS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_PACKED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz")
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.|(read.?me|licen[cs]e|codebook)[^/]*$)", re.IGNORECASE)
_ALWAYS_SAFE = 100_000_000  # bytes
_CHUNK = 1 << 22
_DAMAGED = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    gzip.BadGzipFile,
    RuntimeError,
)


@contextmanager
def unpacked(path: Path, member: str | None) -> Iterator[File]:
    """Yield the file itself, or a temporary copy of what it holds."""
    file = File(path, str(path), path.suffix.lower())
    with open(path, "rb") as source:
        start = source.read(10)
    opener = next((each for mark, each in _STREAMS.items() if re.match(mark, start)), None)
    if file.suffix in _PACKED_SUFFIXES:  # a browser may have unpacked it and kept the name
        file = File(path, file.name, Path(path.stem).suffix.lower() or ".csv")
    if opener is None and file.suffix != ".zip":
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        name, suffix = file.name, file.suffix
        try:
            with ExitStack() as stack:
                source = stack.enter_context(open(path, "rb"))
                if opener is None:
                    archive = stack.enter_context(zipfile.ZipFile(source))
                    entry = _choose_member(archive, file, member)
                    require_unpackable(file, archive.getinfo(entry).file_size)
                    name, suffix = f"{path} ({entry})", PurePosixPath(entry).suffix.lower()
                stream = stack.enter_context(opener(source) if opener else archive.open(entry))
                copy = Path(folder) / f"unpacked{suffix if suffix in READ_FORMATS else ''}"
                _copy(stream, source, copy, file)
        except _DAMAGED as error:
            raise InputError(
                f"{path} cannot be unpacked ({error}). Check that it is complete, and has no "
                "password."
            ) from None
        yield File(copy, name, suffix)


def require_unpackable(file: File, size: float, packed: int | None = None) -> None:
    """Refuse a file that, or whose first `packed` bytes, would be `size` bytes decompressed."""
    remedy = "If you trust it, unpack it yourself, or save it as plain CSV."
    require_within("bytes in a decompressed file", size, str(file), remedy)
    if size > _ALWAYS_SAFE:
        growth = size / (packed or file.path.stat().st_size)
        require_within("times its size when decompressed", growth, str(file), remedy)


def require_unpackable_zip(file: File) -> None:
    with zipfile.ZipFile(file.path) as archive:
        require_unpackable(file, sum(entry.file_size for entry in archive.infolist()))


def _choose_member(archive: zipfile.ZipFile, file: File, member: str | None) -> str:
    names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    if member is not None:
        found = [name for name in names if member in (name, PurePosixPath(name).name)]
        require_choice(
            f"data.read.member of {file}", found[0] if len(found) == 1 else member, names
        )
        return found[0] if len(found) == 1 else member
    tables = [
        name
        for name in names
        if PurePosixPath(name).suffix.lower() in READ_FORMATS and not _NOT_DATA.search(name)
    ]
    if len(tables) != 1:
        raise InputError(
            f"{file} holds {len(tables)} data files, among: {', '.join((tables or names)[:30])}. "
            "Choose one with data.read.member."
        )
    return tables[0]


def _copy(stream: IO[bytes], source: IO[bytes], target: Path, file: File) -> None:
    with open(target, "wb") as copy:
        while chunk := stream.read(_CHUNK):
            require_unpackable(file, copy.tell() + len(chunk), source.tell())
            copy.write(chunk)
