"""Link functions. The engine has its own compiled copy of each inverse."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from mrstats.common.errors import FormulaError, suggest
from mrstats.common.typing import Array

_FUNCTIONS: dict[str, tuple[Callable[[Array], Array], ...]] = {  # link, inverse, slope of the inverse
    "logit": (special.logit, special.expit, lambda x: special.expit(x) * special.expit(-x)),
    "probit": (special.ndtri, special.ndtr, lambda x: np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)),
    "cloglog": (lambda p: np.log(-np.log1p(-p)), lambda x: -np.expm1(-np.exp(x)), lambda x: np.exp(x - np.exp(x))),
    "loglog": (lambda p: -np.log(-np.log(p)), lambda x: np.exp(-np.exp(-x)), lambda x: np.exp(-x - np.exp(-x))),
    "log": (np.log, np.exp, np.exp),
    "sin": (lambda p: np.arcsin(2 * p - 1), lambda x: 0.5 + 0.5 * np.sin(x), lambda x: 0.5 * np.cos(x)),
    "identity": (lambda p: p, lambda x: x, np.ones_like),
}


@dataclass(frozen=True)
class Link:
    """An increasing link for a quantity that lies between `low` and `high`."""

    name: str
    low: float = 0.0
    high: float = 1.0
    label: str | None = None  # what a summary calls it, if not `name`

    def __post_init__(self) -> None:
        if self.name not in _FUNCTIONS:
            raise FormulaError(f"Unknown link {self.name!r}. {suggest(self.name, _FUNCTIONS)}")

    def _apply(self, which: int, x: Array | float) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(_FUNCTIONS[self.name][which](np.asarray(x, float)))

    def __call__(self, value: Array | float) -> Array:
        """Return the linear predictor that gives `value`."""
        return self._apply(0, value)

    def inverse(self, eta: Array | float) -> Array:
        """Return the value at the linear predictor `eta`."""
        return np.clip(self._apply(1, eta), self.low, self.high)

    def slope(self, eta: Array) -> Array:
        """Return the derivative of the value by the linear predictor."""
        return self._apply(2, eta)

    def principal(self, eta: Array) -> Array:
        """Return a linear predictor with the same value on the branch where the link increases."""
        return np.arcsin(np.sin(eta)) if self.name == "sin" else eta

    def limit(self, eta: Array) -> Array:
        """Return the value at one end of an interval around a principal linear predictor."""
        return self.inverse(np.clip(eta, -np.pi / 2, np.pi / 2) if self.name == "sin" else eta)

    @property
    def constrained(self) -> bool:
        """Whether the linear predictor has to be held in range, because the link does not do that."""
        return self.name in ("log", "identity") and self.high < np.inf


LOGIT = Link("logit")
POSITIVE = Link("log", 0.0, np.inf)
MULTINOMIAL = Link("log", 0.0, np.inf, "multinomial logit")  # of odds: see mrstats.design.shares
REAL = Link("identity", -np.inf, np.inf)
