"""Link functions. The engine has its own compiled copy of each inverse."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mrstats.common.errors import FormulaError, suggest
from mrstats.common.typing import Array


class _Functions(NamedTuple):
    link: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # of the inverse


_FUNCTIONS = {
    "logit": _Functions(special.logit, special.expit, lambda x: special.expit(x) * special.expit(-x)),
    "probit": _Functions(special.ndtri, special.ndtr, lambda x: np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)),
    "cloglog": _Functions(
        link=lambda p: np.log(-np.log1p(-p)),
        inverse=lambda x: -np.expm1(-np.exp(x)),
        slope=lambda x: np.exp(x - np.exp(x)),
    ),
    "loglog": _Functions(
        link=lambda p: -np.log(-np.log(p)),
        inverse=lambda x: np.exp(-np.exp(-x)),
        slope=lambda x: np.exp(-x - np.exp(-x)),
    ),
    "log": _Functions(np.log, np.exp, np.exp),
    "sin": _Functions(
        link=lambda p: np.arcsin(2 * p - 1),
        inverse=lambda x: 0.5 + 0.5 * np.sin(x),
        slope=lambda x: 0.5 * np.cos(x),
    ),
    "identity": _Functions(lambda p: p, lambda x: x, np.ones_like),
}


def _quietly(function: Callable[[Array], Array], x: Array | float) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(function(np.asarray(x, float)))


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

    def __call__(self, value: Array | float) -> Array:
        """Return the linear predictor that gives `value`."""
        return _quietly(_FUNCTIONS[self.name].link, value)

    def inverse(self, eta: Array | float) -> Array:
        """Return the value at the linear predictor `eta`."""
        value = _quietly(_FUNCTIONS[self.name].inverse, eta)
        return np.clip(value, self.low, self.high)

    def slope(self, eta: Array) -> Array:
        """Return the derivative of the value by the linear predictor."""
        return _quietly(_FUNCTIONS[self.name].slope, eta)

    def principal(self, eta: Array) -> Array:
        """Return a linear predictor with the same value on the branch where the link increases."""
        return np.arcsin(np.sin(eta)) if self.name == "sin" else eta

    def limit(self, eta: Array) -> Array:
        """Return the value at one end of an interval around a principal linear predictor."""
        if self.name == "sin":
            eta = np.clip(eta, -np.pi / 2, np.pi / 2)
        return self.inverse(eta)

    @property
    def constrained(self) -> bool:
        """Whether the linear predictor has to be held in range, because the link does not do that."""
        return self.name in ("log", "identity") and self.high < np.inf


LOGIT = Link("logit")
POSITIVE = Link("log", 0.0, np.inf)
MULTINOMIAL = Link("log", 0.0, np.inf, "multinomial logit")  # of odds: see mrstats.design.shares
REAL = Link("identity", -np.inf, np.inf)
