"""Criteria and weights of a set of fits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrstats.common.errors import suggest
from mrstats.common.typing import Array
from mrstats.results.inference.criteria import CRITERIA, check_c_hat, information_criterion


@dataclass(frozen=True)
class Criterion:
    """An information criterion, with the overdispersion that it allows for."""

    name: str
    c_hat: float

    @classmethod
    def of(cls, criterion: str, c_hat: float | None) -> Criterion:
        """Check the user's options. A `c_hat` turns the criterion into its Q form."""
        name = str(criterion).lower()
        if name not in CRITERIA:
            raise ValueError(f"Unknown criterion={criterion!r}. {suggest(name, CRITERIA)}")
        if c_hat is None:
            return cls(name, 1.0)
        return cls("q" + name.removeprefix("q").removesuffix("p"), check_c_hat(c_hat))

    @property
    def label(self) -> str:
        """The name as it is printed."""
        return CRITERIA[self.name]

    def rank(self, llf: Array, edf: Array, sound: Array, nobs: int) -> tuple[Array, Array, Array]:
        """Return the criterion, its excess over the least, and the weight. A failed fit has NaN, NaN and 0."""
        values = np.where(sound, information_criterion(self.name, llf, edf, nobs, self.c_hat), np.nan)
        finite = np.isfinite(values)
        if not finite.any():
            return values, values, np.zeros(len(values))
        delta = values - values[finite].min()
        weight = np.where(finite, np.exp(-0.5 * delta), 0.0)
        return values, delta, weight / weight.sum()
