"""gzip, bzip2, xz and zip, unpacked up to a limit."""

import bz2
import dataclasses
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from drtl_jax.data.files.guards import chosen, library_call
from drtl_jax.data.files.options import ReadOptions
from drtl_jax.errors import DataError

MOST_BYTES = 2 * 10**9
_KEPT_BYTES = 2**27
_CHUNK = 2**20
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# Documents are zip files too, and each kind has a member that marks it.
_DOCUMENT_MARKS = {"[Content_Types].xml", "xl/workbook.xml", "META-INF/manifest.xml", "Index/Document.iwa"}


def is_zip(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def open_zip(content: bytes) -> zipfile.ZipFile:
    with library_call():
        return zipfile.ZipFile(io.BytesIO(content))


def unpacked(content: bytes, file_name: str, options: ReadOptions) -> tuple[bytes, str, ReadOptions]:
    """The innermost file, its name, and the options that are left for it."""
    for _ in range(4):
        opener = next((opener for start, opener in _COMPRESSIONS.items() if re.match(start, content)), None)
        if opener is not None:
            with library_call(), opener(io.BytesIO(content)) as stream:
                content = _within_limit(stream)
            file_name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", file_name)
        elif is_zip(content) and _DOCUMENT_MARKS.isdisjoint((archive := open_zip(content)).namelist()):
            content, file_name, options = _member(archive, options)
        else:
            return content, file_name, options
    raise DataError("It is packed more than 3 times over. Unpack it, and give the file inside.")


def check_document(document: zipfile.ZipFile) -> None:
    """Hold a workbook to the limit, before a library unpacks it."""
    _check_size(sum(member.file_size for member in document.infolist()), "Save the sheet as CSV")
    with library_call():
        broken = document.testzip()  # which also finds a member that understates its size
    if broken is not None:
        raise DataError(f"It is damaged in its part {broken}. Save it again.")


def _member(archive: zipfile.ZipFile, options: ReadOptions) -> tuple[bytes, str, ReadOptions]:
    # macOS adds hidden files to a zip.
    names = [name for name in archive.namelist() if name[-1:] != "/" and not PurePosixPath(name).name.startswith(".")]
    if len(names) == 1 and options.sheet not in names:
        name = names[0]  # sheet= is then for the workbook inside
    else:
        name = names[chosen(names, "file", options)]
        options = dataclasses.replace(options, sheet=None)
    member = archive.getinfo(name)
    _check_size(member.file_size)
    if member.flag_bits & 1:
        raise DataError("It is encrypted. Unpack it with its password, and give the file inside.")
    with library_call("Unpack it, and give the file inside."), archive.open(member) as stream:
        return _within_limit(stream), name, options


def _within_limit(stream: Any) -> bytes:
    start = stream.read(_KEPT_BYTES)
    _check_size(size := len(start))
    if size < _KEPT_BYTES:
        return start
    del start
    while chunk := stream.read(_CHUNK):  # measured first, so that a refusal takes no memory
        _check_size(size := size + len(chunk))
    stream.seek(0)
    return stream.read(size)


def _check_size(size: int, remedy: str = "If it really is that large, unpack it or save it uncompressed") -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"It unpacks to more than the limit of {MOST_BYTES / 1e9:g} GB. {remedy}: plain files have no such limit."
        )
