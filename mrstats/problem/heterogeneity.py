"""The option ``heterogeneity=``, for any model.

A model calls `Model._mix` in `_configure`, which adds the distributions' own parameters, and builds its likelihood
with `Model._kernel_likelihood`. Its simulator adds `Heterogeneity.draw` to the linear predictors.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.typing import Array
from mrstats.design.cells import Cells
from mrstats.design.coefficients import Coefficients
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Formula, parameter_named
from mrstats.design.links import LOGIT, POSITIVE, REAL
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.design.terms.factors import locate
from mrstats.design.units import Variable
from mrstats.estimate.mixed import Effect, Grid
from mrstats.mixing import Beta, Classes, StudentT, _Distribution, _distribution
from mrstats.priors import HalfT
from mrstats.problem.specification import Parameter, name_table

if TYPE_CHECKING:
    from mrstats.models.structure import Structure

CLASS = "mixture"  # the variable that numbers the latent classes
ACCURACY = 1e-3  # of the log-likelihood
# The most information about the linear predictor that one trial can hold, under each link that has no bounds.
TRIAL_INFORMATION = {"logit": 0.25, "probit": 0.64, "cloglog": 0.65, "loglog": 0.65}


class Heterogeneity:
    """The individual effects of a model. Continuous ones are independent; latent classes are shared.

    Parameters
    ----------
    given : str, int, a distribution, or a dict of these by parameter
        Without a dict, the effect is on the first of `targets`.
    parameters : mapping of Parameter
        The model's own.
    targets : sequence of str
        Those that may have an effect.

    Attributes
    ----------
    distributions : dict
        By target.
    parameters : dict of Parameter
        Those that the distributions add: ``sigma_p`` or ``rho_p``, or ``shift_p`` and ``pi``, and so on.
    """

    def __init__(self, given: Any, parameters: Mapping[str, Parameter], targets: Sequence[str]) -> None:
        named = given.items() if isinstance(given, Mapping) else [(targets[0], given)]
        chosen = {parameter_named(name, name_table(parameters)): _distribution(value) for name, value in named}
        if not chosen or chosen.keys() - set(targets):
            raise FormulaError(f"heterogeneity can be on {' or '.join(targets)} in this model, not on {list(chosen)}.")
        self.distributions = {name: chosen[name] for name in targets if name in chosen}
        self.classed = tuple(name for name, d in self.distributions.items() if isinstance(d, Classes))
        counts = {d.n for d in chosen.values() if isinstance(d, Classes)}
        if len(counts) > 1:
            raise FormulaError(f"{' and '.join(self.classed)} share their latent classes, so give them one number.")
        self.n_classes = max(counts, default=1)
        self.parameters: dict[str, Parameter] = {}
        self.start_values: dict[str, float] = {}
        self._groups: list[tuple[_Distribution, tuple[str, ...], list[str]]] = []
        for name, distribution in self.distributions.items():
            if isinstance(distribution, Beta):
                own = self._add(f"rho_{name}", Parameter(f"Heterogeneity in {name}", ("rho",)), 0.1)
            elif name not in self.classed:
                scale = Parameter(f"Scale of the individual effect on {name}", ("sigma", f"sigma{name}"), POSITIVE)
                own = self._add(f"sigma_{name}", replace(scale, prior=HalfT(1.0, 3)), 0.6)
            else:
                continue
            self._groups.append((distribution, (name,), [own]))
        if self.classed:
            step = Parameter("Step from the class before", ("shift",), REAL, f"0 + {CLASS}")
            steps = [self._add(f"shift_{name}", step, 1.5 if name == self.classed[0] else 0.3) for name in self.classed]
            # A prior that keeps the classes in order stops them from swapping their labels within a chain.
            self.parameters[steps[0]] = replace(self.parameters[steps[0]], prior=HalfT(1.5, 7))
            share = self._add("pi", Parameter("Share of the animals", default=f"0 + {CLASS}"), 0.3)
            self._groups.append((Classes(self.n_classes), self.classed, [*steps, share]))
        if len(self.distributions) > 1:  # a bare "sigma" would not say which
            for name, own_parameter in self.parameters.items():
                self.parameters[name] = replace(own_parameter, aliases=own_parameter.aliases[1:])

    def _add(self, name: str, parameter: Parameter, start: float) -> str:
        variables = () if parameter.default == "1" else (CLASS,)
        self.parameters[name] = replace(parameter, variables=variables, relinkable=False, nuisance=True)
        self.start_values[name] = start
        return name

    def cells(self, model: Structure, name: str) -> Cells:
        """Return the cells of one of `parameters`: a slot for each class after the first, or a single one."""
        n_slots, units = self.n_classes - 1 if self.parameters[name].variables else 1, model._units
        rules = model._spec.rules[name]
        if any(set(rule.variables) - {CLASS} for rule in rules):
            raise FormulaError(f"{name} is the same for all animals, so fix it with a single value.")
        if name == "pi" and rules and n_slots > 1:
            raise FormulaError("pi can be fixed only with two classes, where it is the share of class 2.")
        start = np.zeros(len(units), np.int32)
        classes = {CLASS: Variable(np.arange(n_slots)[None], np.arange(n_slots) + 2, True)}
        occasion = np.zeros(n_slots, int)
        return Cells(
            name, units, model._occasions, occasion, start, start + n_slots, classes, {}, rules, clock=(CLASS,)
        )

    def design(self, model: Structure, name: str, formula: Formula) -> Design:
        """Return the design of one of `parameters`."""
        parameter = self.parameters[name]
        if formula.text.strip() != parameter.default:
            raise FormulaError(f"{name} describes the individual effects of all the animals, and takes no formula.")
        return Design(formula, model._cells[name], parameter.link, model._spec.scope, self.start_values[name])

    def effects(self, coefficients: Coefficients) -> list[Effect]:
        """Return the independent effects, in terms of the working coefficients."""
        effects = []
        for distribution, targets, names in self._groups:
            designs = [coefficients.designs[name] for name in targets]
            for name, design in zip(targets, designs, strict=True):
                if design.link.name not in TRIAL_INFORMATION:
                    raise FormulaError(f"An individual effect on {name} needs one of the links {[*TRIAL_INFORMATION]}.")
            rows = [_link_rows(coefficients, name) for name in names]
            if isinstance(distribution, Beta):
                rows.append((_intercept_row(coefficients, targets[0]), np.zeros(1)))
            trials = len(np.unique(designs[0].cells.occasion))
            sharpness = (trials * TRIAL_INFORMATION[designs[0].link.name]) ** 0.5
            matrix, constant = map(np.concatenate, zip(*rows, strict=True))
            effects.append(Effect(distribution, targets, matrix, constant, sharpness))
        return effects

    def draw(self, coefficients: Coefficients, theta: Array, n: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return the effects of `n` animals, by target.

        They are drawn from the nodes, which gives each history the probability that the likelihood does.
        """
        grid = Grid(self.effects(coefficients), list(self.distributions), theta)
        picks = rng.choice(len(grid.nodes), n, p=np.exp(grid.log_mass))
        return dict(zip(self.distributions, grid.nodes[picks].T, strict=True))

    def reported(self, name: str, plain: LinearQuantity, coefficients: Coefficients, listed: bool) -> Quantity:
        """Return a parameter as users see it, given its design's values; `listed` is whether the rows are ours.

        Our own tables have a row for each latent class. A user's table names the class, or gets the mean over them.
        """
        if name not in self.classed:
            return plain
        effect = self.effects(coefficients)[-1]
        numbers, labels = np.arange(1, self.n_classes + 1), plain.labels
        if not listed and CLASS not in labels:
            return ClassMean(plain, effect, self.classed.index(name))
        row = np.tile(np.arange(len(labels)), self.n_classes if listed else 1)
        if listed:
            labels = labels.iloc[row].reset_index(drop=True).assign(**{CLASS: np.repeat(numbers, len(labels))})
        return InClass(labels, plain, row, effect, self.classed.index(name), self._class_of(labels))

    def shares(self, table: pd.DataFrame | None, coefficients: Coefficients) -> Quantity:
        """Return the share of the animals in the classes that a user's table names, or else in each."""
        labels = pd.DataFrame({CLASS: np.arange(1, self.n_classes + 1)}) if table is None else table
        return Shares(labels, self.effects(coefficients)[-1], self._class_of(labels))

    def _class_of(self, labels: pd.DataFrame) -> Array:
        classes = locate(pd.Index(np.arange(1, self.n_classes + 1)), np.asarray(labels.get(CLASS, [0])))
        if (classes < 0).any():
            raise DataError(f"The table needs a column {CLASS!r} that holds classes from 1 to {self.n_classes}.")
        return classes

    def describe(self) -> list[str]:
        """Return a line for the head of a summary about each effect."""
        lines = []
        for distribution, targets, names in self._groups:
            kind = type(distribution).__name__.replace("Normal", "normal").replace("Beta", "logit-beta")
            if isinstance(distribution, StudentT):
                kind = f"t with {distribution.df:g} df"
            elif isinstance(distribution, Classes):
                kind = f"{distribution.n} latent classes"
            lines.append(f"Heterogeneity in {' and '.join(targets)}: {kind} ({', '.join(names)})")
        return lines

    def warnings(self, likelihood: Any, theta: Array) -> list[str]:
        """Return a complaint if the log-likelihood at `theta` changes on a finer rule."""
        if len(self.classed) == len(self.distributions):
            return []
        error = abs(likelihood.refined().objective(theta)[0] - likelihood.objective(theta)[0])
        if error <= ACCURACY:
            return []
        continuous = [e for e in self.effects(likelihood.coefficients) if not isinstance(e.distribution, Classes)]
        n = max(len(effect.rule(theta).log_mass) for effect in continuous)
        return [
            f"The integral over the individual effects is not accurate: twice the {n} nodes change the log-likelihood "
            f"by {error:.2g}. If the estimate of their spread is sensible, ask for more nodes, as in "
            f"heterogeneity=mr.mixing.{type(continuous[0].distribution).__name__}(nodes={4 * n})."
        ]


def _link_rows(coefficients: Coefficients, name: str) -> tuple[Array, Array]:
    """Return the matrix and the constant that give the slots of a distribution's parameter on its link scale."""
    design = coefficients.designs[name]
    cell, table = design.index[0], design.cell_rows()
    fixed = design.fixed[cell]
    return coefficients.embed(name, table[cell]), np.where(np.isnan(fixed), 0.0, design.link(fixed))


def _intercept_row(coefficients: Coefficients, name: str) -> Array:
    """Return the first coefficient of a design, which must be the level of its reference cell."""
    design = coefficients.designs[name]
    if design.link.name != "logit" or not design.spans_constant:
        raise FormulaError(f"A logit-beta effect needs the logit link, and an intercept in the formula for {name}.")
    return coefficients.embed(name, design.basis.transform[:1])


class Shares(Quantity):
    """The shares of the animals that are in the classes `chosen`."""

    def __init__(self, labels: pd.DataFrame, effect: Effect, chosen: Array) -> None:
        self.effect, self.chosen = effect, chosen
        given = np.exp(effect.rule(np.zeros(effect.matrix.shape[1])).log_mass[chosen])
        super().__init__(labels, LOGIT, None if effect.matrix[-1].any() else given)

    def _others(self, log_mass: Array) -> Array:
        return np.where(np.arange(len(log_mass)) == self.chosen[:, None], -np.inf, log_mass)

    def eta(self, theta: Array) -> Array:
        """Return the logits of the shares."""
        log_mass = self.effect.rule(theta).log_mass
        return log_mass[self.chosen] - special.logsumexp(self._others(log_mass), axis=1)

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `eta`."""
        _, log_mass, _, slope = self.effect.rule(theta)
        assert slope is not None
        return (slope[self.chosen] - special.softmax(self._others(log_mass), axis=1) @ slope) @ self.effect.matrix


class InClass(LinearQuantity):
    """The rows `row` of a parameter, each for an animal of the class `chosen`."""

    def __init__(
        self, labels: pd.DataFrame, plain: LinearQuantity, row: Array, effect: Effect, target: int, chosen: Array
    ) -> None:
        steps = effect.rule(np.zeros(effect.matrix.shape[1])).nodes_slope[chosen, target]
        super().__init__(labels, plain.link, plain.matrix[row] + steps @ effect.matrix, plain.fixed[row])
        self.uninformed = plain.uninformed[row]
        self.constant = steps @ np.clip(effect.constant, -700.0, 700.0)

    def eta(self, theta: Array) -> Array:
        """Return the linear predictors."""
        return super().eta(theta) + self.constant

    def etas(self, thetas: Array) -> Array:
        """Return the linear predictors of each draw."""
        return super().etas(thetas) + self.constant


class ClassMean(Quantity):
    """A parameter averaged over the latent classes."""

    def __init__(self, plain: LinearQuantity, effect: Effect, target: int) -> None:
        super().__init__(plain.labels, plain.link, plain.fixed)
        self.matrix, self.effect, self.target = plain.matrix, effect, target
        self.uninformed = plain.uninformed

    def eta(self, theta: Array) -> Array:
        """Return the link of the mean."""
        rule = self.effect.rule(theta)
        mean = self.link.inverse((self.matrix @ theta)[:, None] + rule.nodes[:, self.target]) @ np.exp(rule.log_mass)
        return self.link(np.clip(mean, 1e-300, 1 - 1e-15))

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `eta`."""
        rule = self.effect.rule(theta)
        each, mass = (self.matrix @ theta)[:, None] + rule.nodes[:, self.target], np.exp(rule.log_mass)
        slopes = self.link.slope(each) * mass
        own = slopes @ rule.nodes_slope[:, self.target] + self.link.inverse(each) * mass @ rule.mass_slope
        by_theta = slopes.sum(axis=1)[:, None] * self.matrix + own @ self.effect.matrix
        return by_theta / self.link.slope(self.eta(theta))[:, None]
