"""The option ``heterogeneity=``, for any family.

The family's own code never asks for it: `mrstats.problem.effects` integrates its events, and draws its animals.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats.common.errors import DataError, FormulaError, IdentifiabilityWarning
from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Formula
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.design.units import Variable
from mrstats.estimate.fitting.information import OK
from mrstats.estimate.mixed import value_of
from mrstats.estimate.quadrature import Grid
from mrstats.mixing import Classes
from mrstats.models.wrappers.classes import ClassMean, InClass, Shares
from mrstats.problem.abilities import HasTrials, LimitsEffects
from mrstats.problem.family import BEING_SEEN, Family, L, Wrapper
from mrstats.problem.fieldwork.records import Trials
from mrstats.problem.heterogeneity import CLASS, Given, Heterogeneity
from mrstats.problem.problem import Problem
from mrstats.problem.setup import Setup
from mrstats.results.display.notes import cell_names
from mrstats.results.display.summary import listing
from mrstats.results.findings import Findings
from mrstats.results.inference.identified import Identified
from mrstats.results.remarks import Doubts

USUAL_TARGETS = ("p", "phi")
STARTS_FOR_A_CLASS = 4  # mixtures have local optima
ACCURACY = 1e-3  # of the log-likelihood
ANY_ALPHA = 0.05  # where only statuses are wanted


class Heterogeneous(Wrapper[L]):
    """A family whose animals each have their own effects on some parameters."""

    heterogeneity: Heterogeneity

    def __init__(self, inner: Family[L], setup: Setup, given: Given) -> None:
        targets = _targets(inner)
        if not isinstance(setup.dataset, CaptureHistories):
            raise DataError("heterogeneity= needs each animal's whole history, which arrays do not keep.")
        effects = Heterogeneity(given, inner.parameters, targets)
        super().__init__(inner, effects.parameters)
        self.heterogeneity = effects
        if effects.classed:
            self.n_starts = max(inner.n_starts, STARTS_FOR_A_CLASS * effects.n_classes)

    def cells(self, layout: L, name: str) -> Cells:
        """Give a distribution's parameter a slot for each class after the first, or a single one."""
        effects = self.heterogeneity
        if name not in effects.parameters:
            return self.inner.cells(layout, name)
        n_slots = effects.n_classes - 1 if effects.parameters[name].variables else 1
        rules = layout.spec.rules[name]
        if any(set(rule.variables) - {CLASS} for rule in rules):
            raise FormulaError(f"{name} is the same for all animals, so fix it with a single value.")
        if name == effects.share and rules and n_slots > 1:
            raise FormulaError(f"{name} can be fixed only with two classes, where it is the share of class 2.")
        start = np.zeros(len(layout.units), np.int32)
        classes = {CLASS: Variable(np.arange(n_slots)[None], np.arange(n_slots) + 2, True)}
        occasion = np.zeros(n_slots, int)
        return Cells(
            name, layout.units, self.occasions, occasion, start, start + n_slots, classes, rules=rules, clock=(CLASS,)
        )

    def start_value(self, layout: L, name: str) -> float:
        """Start the distributions at a moderate spread."""
        own = self.heterogeneity.start_values
        return own[name] if name in own else self.inner.start_value(layout, name)

    def design(self, problem: Problem[L], name: str, formula: Formula) -> Design:
        """Refuse a formula for a distribution's parameter."""
        own = self.heterogeneity.parameters.get(name)
        if own is not None and formula.text.strip() != own.default:
            raise FormulaError(f"{name} describes the individual effects of all the animals, and takes no formula.")
        return self.inner.design(problem, name, formula)

    def quantity(self, problem: Problem[L], name: str, table: pd.DataFrame | None) -> Quantity:
        """Return a parameter with a row for each latent class. A user's table names the class, or gets their mean."""
        effects = self.heterogeneity
        own = problem.spec.names.get(name)
        numbers = np.arange(1, effects.n_classes + 1)
        if own is not None and own == effects.share:  # its design has no row for class 1
            labels = pd.DataFrame({CLASS: numbers}) if table is None else table
            return Shares(labels, problem.effects[-1], effects.class_of(labels))
        plain = self.inner.quantity(problem, name, table)
        if own not in effects.classed:
            return plain
        assert isinstance(plain, LinearQuantity)
        effect = problem.effects[-1]
        target = effects.classed.index(own)
        labels = plain.labels
        row = np.arange(len(labels))
        if table is None:
            row = np.tile(row, effects.n_classes)
            labels = labels.iloc[row].reset_index(drop=True).assign(**{CLASS: np.repeat(numbers, len(labels))})
        elif CLASS not in labels:
            return ClassMean(plain, effect, target)
        return InClass(labels, plain, row, effect, target, effects.class_of(labels))

    def trials(self, problem: Problem[L], theta: Array, shifts: Mapping[str, float]) -> Trials | None:
        """Return any trials of the inner family, with chances that allow for what an animal's earlier ones showed."""
        inner = self.inner.ability(HasTrials)
        found = None if inner is None else inner.trials(problem, theta, shifts)
        if inner is None or found is None:
            return None
        targets = list(self.heterogeneity.distributions)
        grid = Grid(problem.effects, targets, theta)
        trial = np.arange(len(found.row))
        earliest = np.searchsorted(found.row, found.row)
        log_total = np.full(len(trial), -np.inf)
        mean = np.zeros_like(found.chances)
        for node, log_mass in zip(grid.nodes, grid.log_mass, strict=True):
            own = inner.trials(problem, theta, dict(zip(targets, node, strict=True)))
            assert own is not None
            logs = np.log(np.maximum(own.chances[trial, own.outcome], TINY))
            before = np.cumsum(logs) - logs
            log_weight = log_mass + before - before[earliest]
            mean += special.expit(log_weight - log_total)[:, None] * (own.chances - mean)
            log_total = np.logaddexp(log_total, log_weight)
        return found._replace(chances=mean)

    def warnings(self, findings: Findings, usual: Doubts) -> Doubts:
        """Warn also if the integral is not accurate, or if estimates rest on the shape of the distribution alone."""
        found: Doubts = [(doubt, ConvergenceWarning) for doubt in self._inaccuracy(findings.problem, findings.theta)]
        if names := self._told_by_shape(findings):
            message = (
                f"Without heterogeneity=, {listing(names)} would be confounded. Only the assumed shape of the effects "
                "tells them apart, so their intervals, and those of what follows from them, may be far too narrow. "
                "Simplify the model or fix one."
            )
            found.append((message, IdentifiabilityWarning))
        return [*usual, *found]

    def _told_by_shape(self, findings: Findings) -> list[str]:
        """Return the estimates that have an error only because of the effects, in a model of first captures and phi.

        Such a model carries them into its numbers alive or its growth at the ends of the study.
        """
        if self.given != BEING_SEEN or "phi" not in self.parameters:
            return []
        problem = findings.problem
        plain = problem.unwrapped(self.inner)
        identified = Identified(plain)
        names = []
        for name in plain.designs:
            quantity = plain.quantity(name)
            confounded = identified.confounded(quantity, plain.coefficients.start)
            if confounded.any():
                status = findings.infer(problem.quantity(name, quantity.labels), ANY_ALPHA).status
                names += cell_names(name, quantity.labels[confounded & (status == OK)])
        return names

    def posterior_doubts(self, problem: Problem[L], thetas: Array) -> list[str]:
        """Warn if the integral is not accurate at the posterior mean."""
        return self._inaccuracy(problem, thetas.mean(axis=0))

    def _inaccuracy(self, problem: Problem[L], theta: Array) -> list[str]:
        """Return a complaint if the log-likelihood at `theta` changes on a finer rule."""
        continuous = [effect for effect in problem.effects if not isinstance(effect.distribution, Classes)]
        if not continuous:
            return []
        finer = replace(problem, family=self.refined())
        error = abs(value_of(finer.likelihood, theta) - value_of(problem.likelihood, theta))
        if error <= ACCURACY:
            return []
        # This is the count of the evenly spaced rule, which `nodes=` asks for. A large study may have had other rules.
        n = max(len(effect.rule(theta).log_mass) for effect in continuous)
        return [
            f"The integral over the individual effects is not accurate: twice the nodes change the log-likelihood "
            f"by {error:.2g}. If the estimate of their spread is sensible, ask for more nodes, as in "
            f"heterogeneity=mr.mixing.{type(continuous[0].distribution).__name__}(nodes={4 * n})."
        ]

    def refined(self) -> Heterogeneous[L]:
        """Return the family on twice the nodes, over a wider range."""
        other = copy.copy(self)
        other.heterogeneity = copy.copy(self.heterogeneity)
        other.heterogeneity.finer = True
        return other


def _targets(family: Family) -> Sequence[str]:
    """Return the parameters that may have an effect, the usual one first."""
    limited = family.ability(LimitsEffects)
    if limited is not None:
        return limited.effect_targets()
    targets = [name for name in USUAL_TARGETS if name in family.parameters]
    if not targets:
        raise FormulaError(f"{family.name} takes no heterogeneity=, as it has neither p nor phi.")
    return targets
