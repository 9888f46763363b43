"""What a family calls so that individual effects need no code of its own.

It describes each probability as an `Event` for an animal whose effects are known, and draws its animals here. With no
effects, each function does the plain thing.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from mrstats._ext import Kernel, Predictor
from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.design.design import Design
from mrstats.design.links import REAL
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.estimate.mixed import MixedLikelihood
from mrstats.estimate.quadrature import Grid
from mrstats.estimate.states import Nodes
from mrstats.problem.quantities import linear_quantity

if TYPE_CHECKING:
    from mrstats.problem.problem import Problem

Shifts = Mapping[str, Array | float]  # what is added to the linear predictor of some parameters


@dataclass(frozen=True)
class Event:
    """Something that may happen to each unit, such as its history, or being seen at all.

    Attributes
    ----------
    kernel : Kernel
        Its log-probability, with a row for each unit.
    names : sequence of str or Predictor
        The design behind each of the kernel's parameters, or a constant.
    blocks : ndarray
        From `Units.blocks`.
    ratio : callable, optional
        If the probability is conditional on something that the parameters govern: returns the event undivided, and the
        kernel of the condition, which has the same rows and slots. Each is integrated before they are divided.
    """

    kernel: Kernel
    names: Sequence[str | Predictor]
    blocks: Array
    ratio: Callable[[], tuple[Event, Kernel]] | None = None


def probability(problem: Problem, event: Event) -> KernelLikelihood:
    """Return the likelihood of an event, integrated over any individual effects."""
    coefficients = problem.coefficients
    weights = problem.units.weights
    if not problem.effects:
        return KernelLikelihood(coefficients, weights, event.kernel, event.names, event.blocks)
    condition = None
    if event.ratio is not None:
        event, condition = event.ratio()
    return MixedLikelihood(coefficients, weights, event.kernel, event.names, event.blocks, problem.effects, condition)


def nodes_given(problem: Problem, event: Event, theta: Array) -> Nodes | None:
    """Return the nodes of any individual effects, with their probabilities given each unit's event."""
    return _nodes(probability(problem, event), theta)


def _nodes(likelihood: Likelihood | None, theta: Array) -> Nodes | None:
    if not isinstance(likelihood, MixedLikelihood):
        return None
    nodes, posterior = likelihood.posterior(theta)
    targets = [name for effect in likelihood.effects for name in effect.targets]
    return Nodes({name: nodes[:, likelihood.names.index(name)] for name in targets}, posterior)


def values_at(
    problem: Problem, designs: Mapping[str, Design], theta: Array, units: Array, shifts: Shifts
) -> dict[str, Array]:
    """Return what the kernel gets from each of `designs`, shape (n_slots, len(units))."""
    slices = problem.coefficients.slices
    return {name: design.values(theta[slices[name]], shifts.get(name, 0.0), units) for name, design in designs.items()}


class Animals(NamedTuple):
    """Simulated animals. Each has a `column` of values, which are those of `units` with `shifts`; alike ones share."""

    column: Array
    units: Array
    shifts: dict[str, Array]


def draw_animals(
    problem: Problem, theta: Array, unit: Array, rng: np.random.Generator, given: Likelihood | None = None
) -> Animals:
    """Return an animal like each of the units `unit`, with its own effects.

    These come from the nodes, which gives each history the probability that the likelihood does. `given` is the
    `probability` of an event that has happened to them all: those seen tend to be those that are easy to catch.
    """
    if problem.heterogeneity is None:
        return Animals(unit, np.arange(len(problem.units)), {})
    nodes = _nodes(given, theta)
    if nodes is None:
        targets = list(problem.heterogeneity.distributions)
        grid = Grid(problem.effects, targets, theta)
        picks = rng.choice(len(grid.nodes), len(unit), p=np.exp(grid.log_mass))
        shifts = dict(zip(targets, grid.nodes[picks].T, strict=True))
    else:
        below = nodes.posterior.cumsum(axis=0)[:, unit]
        if not (below[-1] > 0).all():
            raise DataError("No population has these coefficients, so there is none to simulate.")
        picks = (below[:-1] < rng.random(len(unit))).sum(axis=0)
        shifts = {name: shift[picks] for name, shift in nodes.shifts.items()}
    return Animals(np.arange(len(unit)), unit, shifts)


class Kinds:
    """A parameter at some cells for each kind of animal, for a `Computed` that is not linear in it.

    Attributes
    ----------
    parts : list of Quantity
        To be parts of the `Computed`, which passes their values to `split`.
    shared : bool
        Whether the kinds differ in another parameter too.
    """

    def __init__(self, problem: Problem, name: str, table: pd.DataFrame) -> None:
        self.name = name
        self.plain = linear_quantity(problem, name, table)
        self.effect = next((effect for effect in problem.effects if name in effect.targets), None)
        self.shared = self.effect is not None and len(self.effect.targets) > 1
        self.parts: list[Quantity] = [self.plain]
        if self.effect is not None:
            matrix = self.effect.matrix
            self.parts.append(LinearQuantity(pd.DataFrame(index=pd.RangeIndex(len(matrix))), REAL, matrix))

    def split(self, values: Array, *of_effect: Array) -> tuple[Array, Array]:
        """Return the share of the animals that are of each kind (k,), and their values (k, n)."""
        if self.effect is None:
            return np.ones(1), values[None]
        rule = self.effect.rule_at(*of_effect)
        shifts = rule.nodes[:, self.effect.targets.index(self.name), None]
        shifted = self.plain.link.inverse(self.plain.link(values) + shifts)
        return np.exp(rule.log_mass), np.where(np.isnan(self.plain.fixed), shifted, values)
