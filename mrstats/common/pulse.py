"""How the inner loops of a search tell a progress bar that they are at work."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar

# Called after each step, with the penalised log-likelihood, and after each difference. None if nobody watches.
PULSE: ContextVar[Callable[[float | None], None] | None] = ContextVar("pulse", default=None)
