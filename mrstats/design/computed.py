"""A quantity that is a function of others."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from mrstats._typing import Array
from mrstats.design.links import Link
from mrstats.design.quantity import Quantity

STEP = 1e-5  # of the central differences, on the link scale
FURTHEST = 1e100  # stands in for an infinite linear predictor


class Computed(Quantity):
    """A `function` of the values of `parts`, one for each row of `labels`, with intervals on the scale of `link`."""

    composite = True

    def __init__(
        self, labels: pd.DataFrame, link: Link, parts: Sequence[Quantity], function: Callable[..., Array]
    ) -> None:
        super().__init__(labels, link)
        self.parts, self.function = list(parts), function
        if any((~np.isnan(part.fixed)).any() for part in self.parts):
            self.fixed = self._settled_values()

    def _settled_values(self) -> Array:
        """Return the values that follow from fixed cells alone, and NaN for the rest."""
        rng = np.random.default_rng(0)
        first, second = (
            [part.value_at(part.link(rng.uniform(0.3, 0.7, len(part.fixed)))) for part in self.parts] for _ in range(2)
        )
        moved = [np.where(np.isnan(part.fixed), v, 0.9 * v + 0.04) for part, v in zip(self.parts, first, strict=True)]
        value, other, unfixed = (self._apply([v[None] for v in point])[0] for point in (first, second, moved))
        return np.where((value == other) & (value != unfixed), value, np.nan)

    def _apply(self, values: Sequence[Array]) -> Array:
        """Return the function at each row of the parts' values."""
        with np.errstate(all="ignore"):
            found = [self.function(*point) for point in zip(*values, strict=True)]
        return np.array(found, float).reshape(len(found), len(self.labels))

    def _values(self, etas: Sequence[Array]) -> Array:
        return self._apply([part.value_at(eta) for part, eta in zip(self.parts, etas, strict=True)])

    def _linked(self, etas: Sequence[Array]) -> Array:
        furthest = FURTHEST if self.link.name == "identity" else 700.0
        return np.clip(self.link(self._values(etas)), -furthest, furthest)

    def _slopes(self, theta: Array, above: Sequence[Array], below: Sequence[Array]) -> Array:
        """Return central differences, taken on the values, which stay finite where their link may not."""
        with np.errstate(all="ignore"):
            slopes = (self._values(above) - self._values(below)) / (2 * STEP * self.link.slope(self.eta(theta)))
        return np.where(np.abs(slopes) < FURTHEST, slopes, 0.0).T

    def eta(self, theta: Array) -> Array:
        """Return the values on the link scale."""
        return self.etas(theta[None])[0]

    def etas(self, thetas: Array) -> Array:
        """Return the values on the link scale for each draw."""
        return self._linked([part.etas(thetas) for part in self.parts])

    def resampled(self, thetas: Array, rng: np.random.Generator) -> Array:
        """Return the function of the parts' refits. Each part gets the random numbers that it would get alone."""
        return self._linked([part.resampled(thetas, copy.deepcopy(rng)) for part in self.parts])

    def posterior_etas(self, thetas: Array, rng: np.random.Generator) -> Array:
        """Return the function of the parts' draws, with random numbers as in `resampled`."""
        return self._linked([part.posterior_etas(thetas, copy.deepcopy(rng)) for part in self.parts])

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives by central differences."""
        steps = STEP * np.eye(len(theta))
        above, below = ([part.etas(theta + sign * steps) for part in self.parts] for sign in (1, -1))
        return self._slopes(theta, above, below)

    def extra_variance(self, theta: Array) -> Array | float:
        """Return the variance that the parts would keep if the coefficients were known, taking them as independent."""
        extra = np.concatenate([np.broadcast_to(part.extra_variance(theta), len(part.fixed)) for part in self.parts])
        if not (noisy := np.flatnonzero(extra > 0)).size:
            return 0.0
        eta = np.concatenate([part.eta(theta) for part in self.parts])
        steps, edges = STEP * (noisy[:, None] == np.arange(len(eta))), np.cumsum([len(p.fixed) for p in self.parts])
        above, below = (np.hsplit(eta + sign * steps, edges[:-1]) for sign in (1, -1))
        return self._slopes(theta, above, below) ** 2 @ extra[noisy]
