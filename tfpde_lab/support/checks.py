"""Checks of user input and of the size of the work, whose errors name the cause and the remedy."""

import difflib
import math
import numbers
from collections.abc import Iterable

import numpy as np

from . import memory
from .types import Array

# A value whose repr is longer than this is named by its type, so that a message stays readable.
_LONGEST_REPR = 40
# NumPy's kinds of dtype that can hold real numbers: bool, int, unsigned, float and object.
_REAL_KINDS = "biufO"

#: The bytes of one real number.
FLOAT_BYTES = 8.0
_GIGABYTE = 1e9
# Asking the system takes a millisecond, which is more than a small solve. So below 64 MB, don't.
_WORTH_ASKING = 2**26


def real(name: str, value: object) -> float:
    """Return `value` as a finite float."""
    number = value if type(value) is float else _as_float(name, value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {number}.")
    return number


def _as_float(name: str, value: object) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {describe(value)}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value` as a finite float above zero."""
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}.")
    return number


def count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    number = real(name, value)
    if not number.is_integer() or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value}.")
    return int(number)


def real_array(name: str, value: object, *, copy: bool = True) -> Array:
    """Return `value` as a finite float array, by default a read-only copy."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them in or leave them out.")
    try:
        array = np.asarray(value)
        # NumPy would turn None into NaN, and would read numbers from text.
        if value is None or array.dtype.kind not in _REAL_KINDS:
            raise TypeError
        array = array.astype(float, copy=copy)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, not {describe(value)}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite numbers only.")
    return frozen(array) if copy else array


def frozen(array: Array) -> Array:
    """Make `array` read-only, so that what is shared or cached cannot be altered."""
    array.flags.writeable = False
    return array


def choices(word: object, known: Iterable[str]) -> str:
    """Return a sentence that lists `known` and points out the one nearest to `word`."""
    known = list(known)
    listed = ", ".join(map(repr, known))
    nearest = difflib.get_close_matches(str(word), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Choose from {listed}.{hint}"


def describe(value: object) -> str:
    """Return a few words on `value` for an error message."""
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with shape {value.shape}"
    text = repr(value)
    return text if len(text) <= _LONGEST_REPR else f"a {type(value).__name__}"


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise MemoryError, before anything is allocated, if `size` bytes are more than there is."""
    if size <= _WORTH_ASKING:
        return
    available = max(memory.available_memory(), 0)
    if size > available:
        raise MemoryError(
            f"{what} would need {size / _GIGABYTE:,.1f} GB of memory, "
            f"but {available / _GIGABYTE:,.1f} GB is free. {remedy}"
        )
