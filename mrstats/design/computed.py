"""A quantity that is a function of others."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from mrstats.common.errors import warn
from mrstats.common.floats import LARGEST_EXPONENT
from mrstats.common.typing import Array
from mrstats.design.links import Link
from mrstats.design.quantity import Quantity
from mrstats.design.tracing import known_values

STEP = 1e-5  # of the central differences, on the link scale
FURTHEST = 1e100  # stands in for an infinite linear predictor
# Shifts of an uninformed part on its link scale. They are far apart, so that a maximum or a threshold notices one.
UPSETS = (-8.0, -0.7, 0.7, 8.0)
ROUNDING = 1e-13  # the share of its largest argument that a function's arithmetic may lose
MOST_ROUNDING = 1e-6  # however large that is, so that an abundance which runs away hides no real change


class OutsideLinkError(ValueError):
    """A draw of a function has a value that its link cannot take."""


class Computed(Quantity):
    """A `function` of the values of `parts`, one for each row of `labels`, with intervals on the scale of `link`.

    A value is fixed only if the function's arithmetic takes nothing from an estimate; see `mrstats.design.tracing`.
    A caller that knows the structure can give `fixed` instead. A function that is `stacked` also takes many points at
    once, along a first axis of each argument and of its result.
    """

    composite = True

    def __init__(
        self,
        labels: pd.DataFrame,
        link: Link,
        parts: Sequence[Quantity],
        function: Callable[..., Array],
        fixed: Array | None = None,
        *,
        stacked: bool = False,
    ) -> None:
        if fixed is None:
            fixed = known_values(function, [part.fixed for part in parts], len(labels))
        super().__init__(labels, link, fixed)
        self.parts = list(parts)
        self.function = function
        self.stacked = stacked
        self.may_run_away = any(part.may_run_away for part in parts)

    def _values(self, etas: Sequence[Array]) -> Array:
        """Return the function at each row of the parts' linear predictors."""
        values = [part.value_at(eta) for part, eta in zip(self.parts, etas, strict=True)]
        n_points = len(values[0])
        with np.errstate(all="ignore"):
            if self.stacked and n_points:
                found = self.function(*values)
            else:
                found = np.array([self.function(*point) for point in zip(*values, strict=True)], float)
        return found.reshape(n_points, len(self.labels))

    @property
    def _furthest(self) -> float:
        # The inverse of a logarithm must not overflow.
        return FURTHEST if self.link.name == "identity" else LARGEST_EXPONENT

    def _linked(self, values: Array) -> Array:
        return np.clip(self.link(values), -self._furthest, self._furthest)

    def value_at(self, eta: Array) -> Array:
        """Return the values, with 0 and infinity in place of their stand-ins."""
        stands_in = np.abs(eta) == self._furthest
        return super().value_at(np.where(stands_in, np.copysign(np.inf, eta), eta))

    def _drawn(self, etas: Sequence[Array]) -> Array:
        """Return the linked values of draws, all of which the link must be able to take."""
        values = self._values(etas)
        linked = self._linked(values)
        outside = np.isnan(linked) & ~np.isnan(values)
        if outside.any():
            raise OutsideLinkError(
                f"A draw gives {values[outside][0]:g}, outside the range of the {self.link.name} link."
            )
        undefined = int(np.isnan(values).any(axis=1).sum())
        if undefined:
            warn(f"The function gives NaN in {undefined} of {len(values)} draws, so those rows have no interval.")
        return linked

    def _slopes(self, theta: Array, above: Sequence[Array], below: Sequence[Array]) -> Array:
        """Return central differences, taken on the values, which stay finite where their link may not."""
        moves = np.any([(up != down).any(axis=1) for up, down in zip(above, below, strict=True)], axis=0)
        pairs = [
            _in_range(part, up[moves], down[moves]) for part, up, down in zip(self.parts, above, below, strict=True)
        ]
        slopes = np.zeros((len(moves), len(self.labels)))
        with np.errstate(all="ignore"):
            change = self._values([up for up, _ in pairs]) - self._values([down for _, down in pairs])
            slopes[moves] = change / (2 * STEP * self.link.slope(self.eta(theta)))
        return np.where(np.abs(slopes) < FURTHEST, slopes, 0.0).T

    def eta(self, theta: Array) -> Array:
        """Return the values on the link scale."""
        return self.etas(theta[None])[0]

    def etas(self, thetas: Array) -> Array:
        """Return the values on the link scale for each draw."""
        return self._linked(self._values([part.etas(thetas) for part in self.parts]))

    def resampled(self, thetas: Array, rng: np.random.Generator, scale: float = 1.0) -> Array:
        """Return the function of the parts' refits. Each part gets the random numbers that it would get alone."""
        return self._drawn([part.resampled(thetas, copy.deepcopy(rng), scale) for part in self.parts])

    def posterior_etas(self, thetas: Array, rng: np.random.Generator) -> Array:
        """Return the function of the parts' draws, with random numbers as in `resampled`."""
        return self._drawn([part.posterior_etas(thetas, copy.deepcopy(rng)) for part in self.parts])

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives by central differences of the function, along the tangents of its parts."""
        etas = [part.eta(theta) for part in self.parts]
        steps = [STEP * part.jacobian(theta).T for part in self.parts]
        above = [eta + step for eta, step in zip(etas, steps, strict=True)]
        below = [eta - step for eta, step in zip(etas, steps, strict=True)]
        return self._slopes(theta, above, below)

    def is_level(self, thetas: Array) -> Array:
        """Return whether each value is the same at all of `thetas`, but for rounding."""
        largest = max(np.abs(part.value_at(part.etas(thetas))).max() for part in self.parts)
        rounding = min(ROUNDING * largest, MOST_ROUNDING)
        return np.asarray(np.ptp(self.etas(thetas), axis=0) <= rounding)

    def uninformed_at(self, theta: Array) -> Array:
        """Return whether each value changes when a part that no data inform takes another value."""
        return self.uninformed | self._depends_on([part.uninformed_at(theta) for part in self.parts], theta)

    def runs_away(self, theta: Array) -> Array:
        """Return whether each value depends on a part that runs away."""
        return self._depends_on([part.runs_away(theta) for part in self.parts], theta)

    def _depends_on(self, masks: Sequence[Array], theta: Array) -> Array:
        """Return whether each value changes with the rows of the parts that `masks` pick."""
        if not any(mask.any() for mask in masks):
            return np.zeros(len(self.fixed), bool)
        rng = np.random.default_rng(0)  # unequal shifts, which cannot cancel in a difference
        shifts = np.array([0.0, *UPSETS])[:, None]
        etas = [
            part.eta(theta) + shifts * mask * rng.uniform(0.5, 1.0, len(mask))
            for part, mask in zip(self.parts, masks, strict=True)
        ]
        values = self._values(etas)
        changes = (values[1:] != values[0]).any(axis=0)
        return np.asarray(changes & np.isnan(self.fixed))

    def extra_variance(self, theta: Array) -> Array | float:
        """Return the variance that the parts would keep if the coefficients were known."""
        noisy = [k for k, part in enumerate(self.parts) if np.any(part.extra_variance(theta))]
        if not noisy:
            return 0.0
        covariance = np.block([[self.parts[j].extra_covariance(self.parts[k], theta) for k in noisy] for j in noisy])
        sizes = [len(part.fixed) for part in self.parts]
        owner = np.repeat(np.arange(len(sizes)), sizes)
        steps = STEP * np.eye(len(owner))[np.isin(owner, noisy)]
        eta = np.concatenate([part.eta(theta) for part in self.parts])
        edges = np.cumsum(sizes)[:-1]
        slopes = self._slopes(theta, np.hsplit(eta + steps, edges), np.hsplit(eta - steps, edges))
        return np.maximum((slopes @ covariance * slopes).sum(axis=1), 0.0)


def _in_range(part: Quantity, above: Array, below: Array) -> tuple[Array, Array]:
    """Return both ends of a difference, moved inside the range if the link would cut one of them off."""
    link = part.link
    if not link.constrained:
        return above, below
    over = np.maximum(np.maximum(above, below) - link(link.high), 0.0)
    under = np.maximum(link(link.low) - np.minimum(above, below), 0.0)
    return above - over + under, below - over + under
