"""Whether each curve has enough B-splines for the shape in the data.

An edf near `k` is no test: a basis that is far too coarse gives a straight line. So each curve is screened by the score
of the detail that a larger basis would add, which costs one gradient. Only a curve that fails is refitted with that
basis, and it is reported only if the AIC then falls clearly.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Term, syntax
from mrstats.design.terms.encoding import Curve
from mrstats.design.terms.factors import Smooth
from mrstats.estimate.fitting import fit as estimator
from mrstats.estimate.fitting.optimise import WarmStart
from mrstats.estimate.parallel import one_blas_thread
from mrstats.estimate.smoothing.basis_scores import (
    binned_pvalue,
    cell_information,
    cell_scores,
    finer_sizes,
    score_pvalue,
)
from mrstats.problem.problem import Problem

SCREEN = 0.01  # the share of sound fits that pay for a refit
CLEAR_GAIN = 10.0  # in AIC: a model this far behind has essentially no support (Burnham and Anderson 2004)


def basis_notes(problem: Problem, fit: estimator.Fit, c_hat: float) -> list[str]:
    """Return a note for each ``bs`` or ``te`` that fits clearly better with a larger `k`."""
    if not fit.converged or all(curve.random for curve in problem.coefficients.curves):
        return []
    notes = []
    try:
        with one_blas_thread():
            for name, code in _suspects(problem, fit, c_hat):
                larger = _larger(problem.designs[name], code)
                gain = _gain(problem, fit, c_hat, name, code)
                if gain > CLEAR_GAIN:
                    notes.append(
                        f"{code} in {name} is too coarse for these data: {larger} lowers the "
                        f"{'AIC' if c_hat == 1 else 'QAIC'} by {gain:.0f}. Raise k; or, if the variable marks years or "
                        "sites that differ at random, add re() of them."
                    )
    except (DataError, estimator.ImpossibleStartError):  # the larger basis is past a limit on size, or has no start
        pass
    return notes


def _larger(design: Design, code: str) -> str:
    """Return the code of a curve with a larger basis."""
    factor = design.basis.encoding.factors[code]
    call = syntax(code)
    assert isinstance(factor, Smooth)
    assert isinstance(call, ast.Call)
    sizes = finer_sizes(factor)
    size = ast.keyword("k", syntax(str(sizes[0] if len(set(sizes)) == 1 else sizes)))
    keywords = [size, *(keyword for keyword in call.keywords if keyword.arg != "k")]
    return ast.unparse(ast.Call(call.func, call.args, keywords))


def _swapped(term: Term, old: str, new: str) -> Term:
    return term._replace(factors=tuple(new if code == old else code for code in term.factors))


def _with_terms(problem: Problem, name: str, terms: Sequence[Term]) -> Problem:
    formula = replace(problem.designs[name].formula, terms=tuple(dict.fromkeys(terms)))
    return problem.with_designs({name: problem.design(name, formula)})


def _carried(problem: Problem, theta: Array, other: Problem) -> Array:
    """Return working coefficients for `other` that agree with `theta` by name, and are otherwise 0."""
    params = dict(zip(problem.coefficients.names, problem.coefficients.transform @ theta, strict=True))
    return other.coefficients.working(np.array([params.get(name, 0.0) for name in other.coefficients.names]))


def _suspects(problem: Problem, fit: estimator.Fit, c_hat: float) -> list[tuple[str, str]]:
    """Return the parameter and the code of each curve that fails the screen."""
    information = cell_information(problem.coefficients, fit.optimum)
    pvalue: Callable[[Curve, float], float]
    found = []
    for name, design in problem.designs.items():
        curves = [curve for curve in design.basis.encoding.curves if not curve.random]
        if not curves:
            continue
        scores = cell_scores(problem.likelihood, fit.optimum, name)
        if scores is None:
            pvalue = _AddedColumns(problem, fit.optimum.theta, name, c_hat).pvalue
        else:
            pvalue = partial(binned_pvalue, design, scores / c_hat)
        for curve in curves:
            found.append((name, _code(design, curve), pvalue(curve, information[f"{name}:{curve.label}"] / c_hat)))
    return list(dict.fromkeys((name, code) for name, code, p in found if p < SCREEN / len(found)))


def _code(design: Design, curve: Curve) -> str:
    """Return the ``bs`` or ``te`` in a curve's term."""
    encoding = design.basis.encoding
    return next(code for code in encoding.terms[curve.columns[0]].factors if isinstance(encoding.factors[code], Smooth))


class _AddedColumns:
    """The screen for a likelihood that has no score by cell: the larger bases are built, beside the fitted ones."""

    def __init__(self, problem: Problem, theta: Array, name: str, c_hat: float) -> None:
        self.design = design = problem.designs[name]
        terms = list(design.formula.terms)
        for curve in (curve for curve in design.basis.encoding.curves if not curve.random):
            code = _code(design, curve)
            terms.append(_swapped(design.basis.encoding.terms[curve.columns[0]], code, _larger(design, code)))
        wider = _with_terms(problem, name, terms)
        self.both = wider.designs[name]
        gradient = wider.likelihood.objective(_carried(problem, theta, wider))[1]
        self.score = gradient[wider.coefficients.slices[name]] / c_hat

    def pvalue(self, curve: Curve, information: float) -> float:
        """Return the p-value for the larger basis of `curve`, given the information in one cell."""
        code = _code(self.design, curve)
        label = curve.label.replace(code, _larger(self.design, code), 1)
        new = next(other.columns for other in self.both.curves if other.label == label)
        old = np.flatnonzero(np.isin(self.both.names, self.design.names))
        return score_pvalue(self.score, information * self.both.gram, old, new)


def _gain(problem: Problem, fit: estimator.Fit, c_hat: float, name: str, code: str) -> float:
    """Return the fall in the AIC from the larger basis, with the smoothing of both chosen alike."""
    design = problem.designs[name]
    larger = _with_terms(problem, name, [_swapped(term, code, _larger(design, code)) for term in design.formula.terms])
    how = estimator.Choosing("aicp" if fit.criterion == "aicp" else "reml", c_hat)
    theta = fit.optimum.warm_start(problem.likelihood).theta
    if (fit.criterion, fit.c_hat) != (how.criterion, c_hat):
        fit = estimator.fit(problem.likelihood, how, WarmStart(theta))
    other = estimator.fit(larger.likelihood, how, WarmStart(_carried(problem, theta, larger)))
    if not (fit.converged and other.optimum.converged):
        return 0.0
    return 2 * (other.optimum.llf - fit.optimum.llf) / c_hat - 2 * (other.information.edf - fit.information.edf)
