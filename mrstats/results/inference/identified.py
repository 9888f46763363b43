"""What a model cannot estimate, for the kinds of result that have no optimum to judge it by."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mrstats.common.typing import Array
from mrstats.design.formulas.formula import parse
from mrstats.design.quantity import Quantity
from mrstats.estimate.fitting.fit import Fit, fit
from mrstats.estimate.fitting.information import BOUNDARY, CONFOUNDED, FIXED, NULL_LEAK
from mrstats.estimate.fitting.rank import confounded_directions
from mrstats.estimate.fitting.ruler import ruler_of
from mrstats.estimate.parallel import one_blas_thread
from mrstats.problem.problem import Problem
from mrstats.problem.solving import Request, estimate


class Identified:
    """The structure of one model's likelihood. Nothing is worked out until it is asked for."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        unpenalised = self.problem.coefficients.penalties.sum(axis=0) == 0
        with one_blas_thread():
            return confounded_directions(self.problem.likelihood, unpenalised)

    def confounded(self, quantity: Quantity, theta: Array, embedding: Array | None = None) -> Array:
        """Return whether no amount of data could tell each value apart from others.

        `embedding` takes the model's working coefficients to those of `quantity` and `theta`, if they differ.
        """
        generic, null = self._directions
        if not null.size:
            return np.zeros(len(quantity.fixed), bool)
        if embedding is None:
            embedding = np.eye(len(generic))
        jacobian = quantity.needs_identified(theta, embedding @ generic) @ embedding
        return ruler_of(self.problem.coefficients).leans(jacobian, null, NULL_LEAK) & np.isnan(quantity.fixed)

    @cached_property
    def _peak(self) -> Fit:
        with one_blas_thread():
            return fit(self.problem.likelihood)

    def runs_away(self, quantity: Quantity) -> Array:
        """Return whether the likelihood, without any prior, leaves each value that rests on unseen animals open."""
        if not quantity.may_run_away:
            return np.zeros(len(quantity.fixed), bool)
        theta = self._peak.optimum.theta
        return np.asarray(self._peak.information.status(quantity, theta, quantity.jacobian(theta)) == CONFOUNDED)

    @cached_property
    def stranded(self) -> list[str]:
        """The parameters that run to a boundary when each has only an intercept."""
        problem = self.problem
        constant = {
            name: problem.design(name, parse("1", design.formula.engine))
            for name, design in problem.designs.items()
            if design.n_cells and not problem.parameters[name].nuisance
        }
        simple = problem.with_designs(constant)
        with one_blas_thread():
            plain = estimate(simple, Request())
        found = []
        for name in simple.designs:
            quantity = simple.quantity(name)
            theta = plain.optimum.theta
            status = plain.information.status(quantity, theta, quantity.jacobian(theta))
            if set(status) - {FIXED} and set(status) <= {FIXED, BOUNDARY, CONFOUNDED}:
                found.append(name)
        return found
