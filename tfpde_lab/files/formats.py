"""Stage 1: a file's format, told from its content, since instruments call text .xls or .mat.

Most binary formats start with a signature. Several are zip archives, which differ in the names
of their parts. A format that is known but not read is refused by its name, and the rest is text.
"""

from __future__ import annotations

import io
import re
import zipfile

from .records import check_bytes, damage_error, library_errors_as_damage

WORKBOOK_FORMATS = ("xlsx", "xlsb", "xls", "ods")
ARRAY_FORMATS = ("mat", "npz", "npy")
#: The bytes of the header of a MATLAB file from version 5 on.
MATLAB_HEADER_SIZE = 128

_ZIP_SIGNATURE = b"PK\3\4"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_NPY_SIGNATURE = b"\x93NUMPY"
_MATLAB_SIGNATURE = b"MATLAB 5.0 MAT"

_UNPACK = "unpack it"
_EXPORT = "export it as CSV"
# The formats that are not read: the name, a pattern for the first bytes, and the remedy.
_UNSUPPORTED_SIGNATURES = (
    ("a MATLAB v7.3 (HDF5) file", rb"MATLAB 7\.\d MAT", "load it and save(..., '-v7')"),
    ("a gzip archive", rb"\x1f\x8b", _UNPACK),
    ("a bzip2 archive", rb"BZh\d1AY", _UNPACK),
    ("an xz archive", rb"\xfd7zXZ", _UNPACK),
    ("a 7-Zip archive", rb"7z\xbc\xaf", _UNPACK),
    ("a RAR archive", rb"Rar!\x1a", _UNPACK),
    ("a tar archive", rb".{257}ustar", _UNPACK),
    ("HDF5 or netCDF-4", rb"\x89HDF", _EXPORT),
    ("netCDF", rb"CDF[\1\2\5]", _EXPORT),
    ("Parquet", rb"PAR1[\0-\x1f]", _EXPORT),
    ("Arrow (Feather)", rb"ARROW1\0", _EXPORT),
    ("an SQLite database", rb"SQLite format", _EXPORT),
    ("a Python pickle", rb"\x80[\2-\5]", _EXPORT),
    ("LabVIEW's TDMS", rb"TDS[mh]", _EXPORT),
    ("an Origin project", rb"CPYU?A \d", _EXPORT),
    ("an SPSS file", rb"\$FL[23]@", _EXPORT),
    ("PDF", rb"%PDF-", _EXPORT),
    ("RTF", rb"\{\\rtf", _EXPORT),
    ("a binary PNG image", rb"\x89PNG", _EXPORT),
    ("a binary JPEG image", rb"\xff\xd8\xff", _EXPORT),
    ("a binary TIFF image", rb"II\*\0|MM\0\*", _EXPORT),
)

# Markup is known by both its ends, for a table may follow a header in such a language.
_MARKUP_LANGUAGES = {
    # From a doctype, an <html> or a <table> to the end of any tag.
    "HTML": rb"(?i)<(?:!doctype html|html|table).*>",
    # From a declaration or a tag to a closing tag or an empty one.
    "XML": rb"<[?!\w].*(?:</[^<]*|/)>",
    # From an object's first key, or a list of lists or of objects, to a closing bracket.
    "JSON": rb'(?:\{\s*"|\[\s*[\[{]).*[}\]]',
}
# The bytes at each end that are searched for markup: enough for any first or last tag.
_END_SIZE = 1000
# Without zeros and byte-order marks, ASCII text has the same bytes in every Unicode encoding.
_ENCODING_BYTES = b"\0\xef\xbb\xbf\xfe\xff"

# For each kind of zip archive, a pattern for the name of a part that marks it. They are tried
# in this order.
_UNSUPPORTED_ARCHIVES = {
    "a Word document": "word/.*",
    "a PowerPoint presentation": "ppt/.*",
    "an Apple Numbers document": "Index/.*",
}
_SUPPORTED_ARCHIVES = {
    "xlsb": r"xl/workbook\.bin",
    "xlsx": "xl/.*",
    "ods": r"content\.xml",
    "npz": r".*\.npy",
}
# A zip archive ends with a record that has this signature, and counts the parts in two bytes.
_END_RECORD_SIGNATURE = b"PK\5\6"
_PART_COUNT_BYTES = slice(10, 12)
# This count says only that the true one is kept elsewhere, in the Zip64 record.
_ZIP64_PART_COUNT = 0xFFFF


def detect_format(data: bytes, suffix: str) -> str:
    """Return "text", or one of `WORKBOOK_FORMATS` and `ARRAY_FORMATS`. Refuse any other."""
    if data.startswith(_ZIP_SIGNATURE):
        return _detect_archive_format(data)
    if data.startswith(_XLS_SIGNATURE):
        return "xls"
    if data.startswith(_NPY_SIGNATURE):
        return "npy"
    _refuse_known_formats(data)
    return "mat" if _is_matlab(data, suffix) else "text"


def _refuse_known_formats(data: bytes) -> None:
    for name, signature, remedy in _UNSUPPORTED_SIGNATURES:
        if re.match(signature, data, re.DOTALL):
            raise _unsupported_error(name, remedy)
    ends = data[:_END_SIZE] + data[-_END_SIZE:]
    ends = ends.translate(None, delete=_ENCODING_BYTES).strip()
    for name, markup in _MARKUP_LANGUAGES.items():
        if re.fullmatch(markup, ends, re.DOTALL):
            raise _unsupported_error(name, _EXPORT)


def _is_matlab(data: bytes, suffix: str) -> bool:
    # The file may also be cut short within its signature.
    has_signature = _MATLAB_SIGNATURE.startswith(data[: len(_MATLAB_SIGNATURE)])
    is_binary = b"\0" in data[:MATLAB_HEADER_SIZE]
    # Version 4 has no signature, so only its suffix shows it.
    is_called_matlab = data.startswith(b"MATLAB") or suffix.lower() == ".mat"
    return has_signature or (is_binary and is_called_matlab)


def _detect_archive_format(data: bytes) -> str:
    with library_errors_as_damage("a zip archive, such as a workbook"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    for name, part in _UNSUPPORTED_ARCHIVES.items():
        if _has_part(archive, part):
            raise _unsupported_error(name, _EXPORT)
    for file_format, part in _SUPPORTED_ARCHIVES.items():
        if _has_part(archive, part):
            _check_archive(archive, data, file_format)
            return file_format
    raise _unsupported_error("a zip archive", _UNPACK)


def _has_part(archive: zipfile.ZipFile, pattern: str) -> bool:
    return any(re.fullmatch(pattern, name) for name in archive.namelist())


def _check_archive(archive: zipfile.ZipFile, data: bytes, file_format: str) -> None:
    """Refuse an archive that is too large when unpacked, or that is damaged."""
    parts = archive.infolist()
    # The declared sizes can be trusted, since zipfile never unpacks more.
    size = sum(part.file_size for part in parts)
    check_bytes(size, "the unpacked archive" if file_format == "npz" else "the unpacked workbook")

    expected = f"an .{file_format} file"
    with library_errors_as_damage(expected):
        corrupt_part = archive.testzip()
    # zipfile ignores the count of parts, and so would not miss one.
    end_record = data[data.rindex(_END_RECORD_SIGNATURE) :]
    declared_count = int.from_bytes(end_record[_PART_COUNT_BYTES], "little")
    if corrupt_part or len(parts) < declared_count < _ZIP64_PART_COUNT:
        raise damage_error(expected, "a part is missing or has a wrong checksum")


def _unsupported_error(name: str, remedy: str) -> ValueError:
    return ValueError(f"this is {name}, which is not read: {remedy}.")
