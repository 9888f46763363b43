"""The screen in force while something from an untrusted file is being built.

Every formula passes through `parse`, and every condition becomes a `Rule`, before it can be evaluated. Both ask here,
so it does not matter which field or option of a file a text came from. At any other time there is no screen.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mrstats.design.formulas.screening import Screen

_SCREEN: ContextVar[Screen | None] = ContextVar("screen", default=None)


@contextmanager
def screened_by(screen: Screen | None) -> Iterator[None]:
    """Put a screen in force, or with None lift any, for this thread and for the length of a block."""
    token = _SCREEN.set(screen)
    try:
        yield
    finally:
        _SCREEN.reset(token)


def is_screening() -> bool:
    """Return whether a screen is in force."""
    return _SCREEN.get() is not None


def replace_screen(screen: Screen) -> None:
    """Put a screen that knows more variables in the place of the one in force, for the rest of its block."""
    assert is_screening()
    _SCREEN.set(screen)


def admit_formula(text: str, engine: str | None = None, legacy: bool = False) -> None:
    """Refuse a right-hand side that the screen does not pass: as `engine` reads it, or else as the model does."""
    screen = _SCREEN.get()
    if screen is None:
        return
    if engine is not None:
        screen = screen.reading_as(engine, legacy)
    with screened_by(None):  # the screen itself parses the text
        screen.formula(text)


def admit_condition(text: str) -> None:
    """Refuse a condition that the screen does not pass."""
    screen = _SCREEN.get()
    if screen is not None:
        screen.condition(text)
