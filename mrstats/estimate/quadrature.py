"""What an integral needs from the distributions of individual effects: their rules, and the product of those."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mrstats._ext import Predictor
from mrstats.common.typing import Array


class Rule(NamedTuple):
    """Nodes (n, n_targets) and log-masses (n,), with their derivatives by the parameters along a last axis."""

    nodes: Array
    log_mass: Array
    nodes_slope: Array
    mass_slope: Array | None = None


class Grade(Enum):
    """How accurate a rule is to be."""

    COARSE = auto()  # three digits of each history's probability, which will do to get near an optimum
    USUAL = auto()  # eight digits
    FINER = auto()  # twice the usual nodes over a wider range, as a check on those


class Resolution(NamedTuple):
    """What a rule has to resolve, and how well."""

    sharpness: float  # the root of the most information that one history can hold about the effect
    grade: Grade = Grade.USUAL
    lean: bool = False  # whether there are so many histories that no node can be spared for more digits


class Distribution(ABC):
    """The base of the classes in `mrstats.mixing`. Users hold those, so the method is private; call `rule_of`."""

    @abstractmethod
    def _rule(self, values: Array, resolution: Resolution) -> Rule: ...


def rule_of(distribution: Distribution, values: Array, resolution: Resolution) -> Rule:
    """Return a distribution's rule at the parameters `values`, which are on their link scales."""
    return distribution._rule(values, resolution)


class Effect(NamedTuple):
    """One distribution, the parameters that it shifts, and its own parameters: ``matrix @ theta + constant``."""

    distribution: Distribution
    targets: tuple[str, ...]
    matrix: Array
    constant: Array
    resolution: Resolution
    adapts: bool = False  # whether the distribution has a lean rule, which keeps its digits for histories of any length

    def graded(self, grade: Grade) -> Effect:
        """Return the effect with rules of another grade."""
        return self._replace(resolution=self.resolution._replace(grade=grade))

    def rule(self, theta: Array) -> Rule:
        """Return the nodes and masses at the working coefficients `theta`."""
        return self.rule_at(self.matrix @ theta)

    def rule_at(self, values: Array) -> Rule:
        """Return the nodes and masses, given ``matrix @ theta``."""
        return rule_of(self.distribution, values + self.constant, self.resolution)


class Grid:
    """The product of independent effects' rules, laid out for a kernel whose parameters are `names`."""

    def __init__(self, effects: Sequence[Effect], names: Sequence[str | Predictor], theta: Array) -> None:
        self.effects = effects
        self.rules = [effect.rule(theta) for effect in effects]
        self.columns = [[names.index(name) for name in effect.targets] for effect in effects]
        self.targets = [column for columns in self.columns for column in columns]
        self.shape = [len(rule.log_mass) for rule in self.rules]
        self.nodes = np.zeros((math.prod(self.shape), len(names)))
        if len(effects) == 1:  # the usual case, in which a sampler would notice the cost of indexing
            self.nodes[:, self.columns[0]] = self.rules[0].nodes
            self.log_mass = self.rules[0].log_mass
            return
        self.log_mass = np.zeros(len(self.nodes))
        for rule, columns, pick in zip(self.rules, self.columns, np.indices(self.shape), strict=True):
            self.nodes[:, columns] = rule.nodes[pick.ravel()]
            self.log_mass += rule.log_mass[pick.ravel()]

    def _margin(self, values: Array, axis: int) -> Array:
        if len(self.shape) == 1:
            return values
        others = tuple(k for k in range(len(self.shape)) if k != axis)
        return values.reshape(*self.shape, *values.shape[1:]).sum(axis=others)

    def add_gradient(self, by_node: Array, by_mass: Array, gradient_out: Array) -> None:
        """Add the gradient by working coefficient, given those by `nodes` and `log_mass`."""
        for axis, (effect, rule, columns) in enumerate(zip(self.effects, self.rules, self.columns, strict=True)):
            own = self._margin(by_node.take(columns, axis=1), axis).ravel()
            by_value = own @ rule.nodes_slope.reshape(len(own), -1)
            if rule.mass_slope is not None:
                by_value += self._margin(by_mass, axis) @ rule.mass_slope
            gradient_out += by_value @ effect.matrix

    def slopes(self) -> Array:
        """Return the derivatives of the nodes, with the log-masses as a last column, by the effects' own parameters.

        The shape is (n_own, n_nodes, len(names) + 1), in the order of the rows of the effects' matrices.
        """
        found = []
        for rule, columns, pick in zip(self.rules, self.columns, np.indices(self.shape), strict=True):
            own = np.zeros((len(rule.log_mass), self.nodes.shape[1] + 1, rule.nodes_slope.shape[2]))
            own[:, columns] = rule.nodes_slope
            if rule.mass_slope is not None:
                own[:, -1] = rule.mass_slope
            found.append(own[pick.ravel()].transpose(2, 0, 1))
        return np.concatenate(found)
