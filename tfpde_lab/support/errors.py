"""The package's own exceptions and warnings, and how to tell them from a bug."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class ConvergenceError(RuntimeError):
    """A solve did not converge. The message gives the time and the remedy."""


class ExtrapolationWarning(UserWarning):
    """A reduced model was solved well outside the ranges that it was trained on."""


class DomainError(ValueError):
    """The model is not defined at these values, as with a negative diffusivity."""


class IndefiniteError(ConvergenceError):
    """A step's matrix is singular or not positive definite: u outgrows the step."""

    def __str__(self) -> str:
        return (
            "A linear system is singular, or u grows too fast for it. Check the signs of the "
            "reaction and the stiffness; then shorten t_final, or use more steps."
        )


def blame_user_function(error: Exception) -> Exception:
    """Mark `error` as caused by a function of the user's, and return it. Its type is kept."""
    vars(error)["caused_by_user_function"] = True
    return error


def is_solve_failure(error: Exception) -> bool:
    """Whether `error` says that a problem has no solution at the values that were tried.

    A user's function may raise anything, so its errors cannot be caught by type. Code that must
    go on past a failed solve asks this, and raises every other error, which is a bug of ours.
    """
    if isinstance(error, ConvergenceError | DomainError | MemoryError):
        return True
    return "caused_by_user_function" in vars(error)


@contextmanager
def suppress_solve_failure() -> Iterator[None]:
    """Leave the block quietly on an error for which `is_solve_failure` holds."""
    try:
        yield
    except Exception as error:
        if not is_solve_failure(error):
            raise


class Remark(NamedTuple):
    """A warning that was collected instead of shown."""

    category: type[Warning]
    text: str
    #: What warnings that differ only in their numbers share. Code tests this, never the text.
    kind: str


_collected: ContextVar[list[Remark] | None] = ContextVar("collected", default=None)


def warn(text: str, category: type[Warning] = UserWarning, *, kind: str = "") -> None:
    """Warn at the first caller outside the package, however deep the cause lies.

    A warning with no `kind` is a kind of its own; see `Remark`.
    """
    collected = _collected.get()
    if collected is not None:
        collected.append(Remark(category, text, kind or text))
        return
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("tfpde_lab."):
        level += 1
        frame = frame.f_back
    warnings.warn(text, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[Remark]]:
    """Gather what `warn` would say. Unlike ``catch_warnings``, this leaves other threads alone."""
    collected: list[Remark] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
