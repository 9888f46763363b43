"""Any kernel's likelihood, integrated over individual effects."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mrstats._ext import Callback, Engine, Kernel, Objective, Predictor
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.estimate.likelihood import KernelLikelihood
from mrstats.estimate.quadrature import Distribution, Rule, rule_of


class Effect(NamedTuple):
    """One distribution, the parameters that it shifts, and its own parameters: ``matrix @ theta + constant``."""

    distribution: Distribution
    targets: tuple[str, ...]
    matrix: Array
    constant: Array
    sharpness: float
    finer: bool = False  # whether to use twice the nodes, over a wider range

    def rule(self, theta: Array) -> Rule:
        """Return the nodes and masses at the working coefficients `theta`."""
        return self.rule_at(self.matrix @ theta)

    def rule_at(self, values: Array) -> Rule:
        """Return the nodes and masses, given ``matrix @ theta``."""
        return rule_of(self.distribution, values + self.constant, self.sharpness, self.finer)


class Grid:
    """The product of independent effects' rules, laid out for a kernel whose parameters are `names`."""

    def __init__(self, effects: Sequence[Effect], names: Sequence[str | Predictor], theta: Array) -> None:
        self.effects = effects
        self.rules = [effect.rule(theta) for effect in effects]
        self.columns = [[names.index(name) for name in effect.targets] for effect in effects]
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


@dataclass
class MixedEngine:
    """An `Engine` that supplies its own nodes. `given` has the weights negated, so that its value divides."""

    likelihood: MixedLikelihood
    engine: Engine
    given: Engine | None

    def detail(
        self, theta: Array, *, by_row_out: Array | None = None, posterior_out: Array | None = None, **options: Any
    ) -> tuple[float, Array, Array, Array]:
        """Do as `Engine.detail`. The gradient by coefficient covers the distributions' own parameters."""
        grid = self.likelihood.grid(theta)
        options.update(nodes=grid.nodes, log_mass=grid.log_mass)
        found = self.engine.detail(theta, by_row_out=by_row_out, posterior_out=posterior_out, **options)
        value, gradient, by_node, by_mass = found
        if self.given is not None:
            divisor = None if by_row_out is None else np.zeros_like(by_row_out)
            more, more_gradient, more_by_node, more_by_mass = self.given.detail(theta, by_row_out=divisor, **options)
            value = value + more if math.isfinite(more) else -math.inf
            gradient = gradient + more_gradient
            by_node = by_node + more_by_node
            by_mass = by_mass + more_by_mass
            if by_row_out is not None and divisor is not None:
                by_row_out[~np.isfinite(divisor)] = -np.inf
                np.subtract(by_row_out, divisor, out=by_row_out, where=by_row_out > -np.inf)
        if options.get("gradient", True):
            grid.add_gradient(by_node, by_mass, gradient)
        return value, gradient, by_node, by_mass

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Return the value and the gradient."""
        return self.detail(theta)[:2]


class MixedLikelihood(KernelLikelihood):
    """A kernel's probability of each history, averaged over the `effects`.

    `given` is a kernel with the same rows and slots, for the probability of an event on which the likelihood
    conditions, such as being caught at all. Both are integrated first, and then divided.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        weights: Array,
        kernel: Kernel,
        names: Sequence[str | Predictor],
        blocks: Array,
        effects: Sequence[Effect],
        given: Kernel | None = None,
    ) -> None:
        super().__init__(coefficients, weights, kernel, names, blocks)
        self.effects = list(effects)
        self.given = given

    def grid(self, theta: Array) -> Grid:
        """Return the nodes, with a column for each of `names`, and their log-masses. Their number depends on theta."""
        return Grid(self.effects, self.names, theta)

    def engine(self) -> MixedEngine:  # type: ignore[override]
        """Return the engine, whose `detail` integrates over the effects."""
        given = None if self.given is None else self.engine_for(self.given, self.blocks, -self.weights)
        return MixedEngine(self, super().engine(), given)

    def compile(self) -> Objective:
        """Return the objective."""
        return Callback(self.engine(), self.coefficients.size)

    def posterior(self, theta: Array) -> tuple[Array, Array]:
        """Return the nodes (n_nodes, len(names)) and each unit's probability of each (n_nodes, n_units)."""
        nodes = self.grid(theta).nodes
        out = np.zeros((len(nodes), len(self.weights)))
        self.engine().detail(theta, gradient=False, posterior_out=out)
        return nodes, out
