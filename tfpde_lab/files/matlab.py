"""The variables of a MATLAB file of version 4 to 7, which SciPy reads once it is safe to.

SciPy's compiled reader trusts the file: a wrong type code crashes Python, and a wrong size fills
the memory. So the file is first unpacked, within the limit on bytes, and its structure is checked.

From version 5 on, a file is a header and a sequence of *elements*. Each has a tag of eight bytes,
with its type and its size, and then its content. A variable is an element of the type "matrix",
which may lie inside a compressed one. Its content is again a sequence of elements: the flags, the
dimensions, the name and the data. The codes below are those of MathWorks' "MAT-File Format".
"""

from __future__ import annotations

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import scipy.io

from .formats import MATLAB_HEADER_SIZE
from .records import MAX_BYTES, check_bytes, damage_error, library_errors_as_damage

_EXPECTED = "a MATLAB file"
_REMEDY = "Save it again with save(..., '-v7')."

# The header ends with these bytes if the file is little-endian.
_LITTLE_ENDIAN_MARK = b"IM"
_TAG_SIZE = 8
# Up to four bytes of content may share the tag. Its first word then holds their number, times
# this factor, plus the type.
_SMALL_SIZE_FACTOR = 0x10000
_SMALL_TAG_SIZE = 4

# The types of element: integers, floats and Unicode; a matrix; and a compressed element.
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX_TYPE = 14
_COMPRESSED_TYPE = 15

# The flags of a matrix give its class, and say whether it is complex.
_CLASS_MASK = 0xFF
_COMPLEX_FLAG = 0x800
# The classes that hold other matrices: cell arrays, structs, objects and the two opaque ones.
_CONTAINER_CLASSES = {1, 2, 3, 16, 17}
_SPARSE_CLASS = 5
# The classes whose dimensions do not say how much they hold: sparse matrices, and the opaque
# classes, of function handles and of such objects as strings and tables.
_UNSIZED_CLASSES = {_SPARSE_CLASS, 16, 17}
# A matrix of numbers has flags, dimensions, a name and its real parts.
_DENSE_PART_COUNT = 4
# A sparse one also has the indices of rows and of columns.
_SPARSE_PART_COUNT = 6


class _Element(NamedTuple):
    type: int
    content: memoryview


class _MalformedError(Exception):
    """The file does not keep to the format."""


def load_matlab(data: bytes) -> dict[str, object]:
    """Return the variables by name."""
    # Only version 4 has a zero so early. It has no elements, and SciPy reads it in plain Python.
    if 0 not in data[:4]:
        data = _unpacked_and_checked(data)
    # One of SciPy's warnings means wrong numbers. The others are of its own defaults, or of
    # variables that make no column anyway.
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "We do not support byte ordering")
        with library_errors_as_damage(_EXPECTED, _REMEDY):
            content = scipy.io.loadmat(io.BytesIO(data))
    return {name: value for name, value in content.items() if not name.startswith("__")}


def _unpacked_and_checked(data: bytes) -> bytes:
    """Return the same file without compression, if its structure is sound."""
    header = data[:MATLAB_HEADER_SIZE]
    byte_order = "<" if header.endswith(_LITTLE_ENDIAN_MARK) else ">"
    try:
        body = _unpack(memoryview(data)[MATLAB_HEADER_SIZE:], byte_order)
        for variable in _elements(memoryview(body), byte_order, padded=False):
            _check_matrix(variable.content, byte_order)
    except (_MalformedError, struct.error, zlib.error, RecursionError) as error:
        raise damage_error(_EXPECTED, error, _REMEDY) from error
    return header + body


def _unpack(body: memoryview, byte_order: str) -> bytearray:
    unpacked = bytearray()
    for element in _elements(body, byte_order, padded=False):
        if element.type == _COMPRESSED_TYPE:
            unpacked += _decompress(element.content)
        else:
            tag = struct.pack(f"{byte_order}II", element.type, len(element.content))
            unpacked += tag + element.content
        check_bytes(len(unpacked), "the unpacked MATLAB file")
    return unpacked


def _decompress(content: memoryview) -> bytes:
    """Unpack a compressed element, but give up just past the limit on bytes."""
    stream = zlib.decompressobj()
    unpacked = stream.decompress(content, MAX_BYTES + 1)
    if not (stream.eof or stream.unconsumed_tail):
        raise _MalformedError("a variable is cut short")
    return unpacked


def _elements(data: memoryview, byte_order: str, *, padded: bool) -> Iterator[_Element]:
    """Yield the elements in `data`. Those inside a matrix are `padded` to a multiple of 8 bytes."""
    position = 0
    while position < len(data):
        element_type, size = struct.unpack_from(f"{byte_order}II", data, position)
        tag_end = position + _TAG_SIZE
        small_size, small_type = divmod(element_type, _SMALL_SIZE_FACTOR)
        if small_size:
            rest_of_tag = data[position + _SMALL_TAG_SIZE : tag_end]
            yield _Element(small_type, rest_of_tag[:small_size])
            position = tag_end
            continue
        position = tag_end + size
        if position > len(data):
            raise _MalformedError("a variable is cut short")
        yield _Element(element_type, data[tag_end:position])
        if padded:
            position += -size % _TAG_SIZE


def _check_matrix(content: memoryview, byte_order: str) -> None:
    """Check the types and the size of a matrix, and of all that it holds."""
    parts = list(_elements(content, byte_order, padded=True))
    if not parts:
        return
    flags, _ = struct.unpack(f"{byte_order}II", parts[0].content)
    matrix_class = flags & _CLASS_MASK
    if matrix_class in _CONTAINER_CLASSES:
        for part in parts:
            if part.type == _MATRIX_TYPE:
                _check_matrix(part.content, byte_order)
    else:
        _check_numeric_parts(parts, flags)

    if matrix_class not in _UNSIZED_CLASSES:
        if len(parts) < 2:
            raise _MalformedError("an array has the wrong parts")
        dimensions = struct.iter_unpack(f"{byte_order}I", parts[1].content)
        # Each entry takes at least one byte.
        if math.prod(length for (length,) in dimensions) > len(content):
            raise _MalformedError("an array has the wrong size")


def _check_numeric_parts(parts: list[_Element], flags: int) -> None:
    is_sparse = flags & _CLASS_MASK == _SPARSE_CLASS
    count = _SPARSE_PART_COUNT if is_sparse else _DENSE_PART_COUNT
    if flags & _COMPLEX_FLAG:
        count += 1  # The imaginary parts come last.
    if len(parts) != count or not _DATA_TYPES.issuperset(part.type for part in parts):
        raise _MalformedError("an array has the wrong parts")
