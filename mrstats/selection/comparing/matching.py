"""Whether some coefficients give quantities the values that are wanted of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mrstats.common.typing import Array
from mrstats.design.quantity import Quantity

MATCHED = 1e-6  # on the link scale: well above rounding, and well below what tells two links apart
NEAR_EDGE = 1e-10  # a link that reaches an end of its range only in the limit must come this near, as a share of it
WEAK = 1e-7  # directions weaker than this only trade between shares that are next to 0
MOST_STEPS = 100
MOST_HALVINGS = 20
PROGRESS = 1e-3  # a step that takes less than this share off the misfit has found the least there is


class Target:
    """The `values` that a quantity is to have."""

    def __init__(self, quantity: Quantity, values: Array) -> None:
        link = quantity.link
        self.quantity = quantity
        self.free = np.isnan(quantity.fixed)
        self.possible = bool(np.allclose(quantity.fixed[~self.free], values[~self.free], rtol=0, atol=NEAR_EDGE))
        low = values - link.low < NEAR_EDGE
        high = link.high - values < NEAR_EDGE
        self.possible &= bool(((values > link.low - NEAR_EDGE) & (values < link.high + NEAR_EDGE))[self.free].all())
        exact = link(np.where(low, link.low, np.where(high, link.high, values)))
        # Where only a limit will do, any predictor beyond that of a value near the edge matches.
        self.beyond = np.where(np.isinf(exact), np.sign(exact), 0.0)
        near = link(np.where(low, link.low + NEAR_EDGE, link.high * (1 - 10 * NEAR_EDGE)))
        self.eta = np.where(self.beyond == 0, exact, near)

    def misfit(self, theta: Array) -> Array:
        """Return how far each predictor is from where it should be."""
        gap = self.eta - self.quantity.eta(theta)
        return np.where(self.free & (gap * self.beyond >= 0), gap, 0.0)

    def binding(self, misfit: Array) -> Array:
        """Return the rows that a step must take into account."""
        return np.asarray(self.free & ((self.beyond == 0) | (misfit != 0)))


def can_match(targets: Sequence[Target], start: Array, usable: Array) -> bool:
    """Return whether moving the `usable` coefficients from `start` meets all the targets, by Gauss-Newton steps."""
    if not all(target.possible for target in targets):
        return False

    def misfits(theta: Array) -> list[Array]:
        return [target.misfit(theta) for target in targets]

    theta = start
    gaps = misfits(theta)
    for _ in range(MOST_STEPS):
        if all(np.abs(gap).max(initial=0.0) < MATCHED for gap in gaps):
            return True
        rows = [target.binding(gap) for target, gap in zip(targets, gaps, strict=True)]
        jacobian = np.vstack([target.quantity.jacobian(theta)[own] for target, own in zip(targets, rows, strict=True)])
        wanted = np.concatenate([gap[own] for gap, own in zip(gaps, rows, strict=True)])
        step = np.zeros(len(theta))
        step[usable] = np.linalg.lstsq(jacobian[:, usable], wanted, rcond=WEAK)[0]
        for _ in range(MOST_HALVINGS):
            trial = misfits(theta + step)
            if _size(trial) < (1 - PROGRESS) * _size(gaps):
                break
            step /= 2
        else:
            return False
        theta = theta + step
        gaps = trial
    return False


def _size(gaps: Sequence[Array]) -> float:
    return float(sum(gap @ gap for gap in gaps))
