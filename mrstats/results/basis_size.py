"""Whether each curve has enough B-splines for the shape in the data.

An edf near `k` is no test: a basis that is far too coarse gives a straight line. So each curve is screened by the score
of the detail that a larger basis would add, which costs one gradient. Only a curve that fails is refitted with that
basis, and it is reported only if the AIC then falls clearly.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mrstats._errors import DataError
from mrstats._typing import Array
from mrstats.design.design import Design
from mrstats.design.factors import Smooth
from mrstats.design.formula import Term, syntax
from mrstats.estimate import fit as estimator
from mrstats.estimate.basis_scores import binned_pvalue, cell_information, cell_scores, finer_sizes, score_pvalue
from mrstats.estimate.optimise import WarmStart
from mrstats.estimate.parallel import one_blas_thread

if TYPE_CHECKING:
    from mrstats.models.base import Model

SCREEN = 0.01  # the share of sound fits that pay for a refit
CLEAR_GAIN = 10.0  # in AIC: a model this far behind has essentially no support (Burnham and Anderson 2004)


def basis_notes(model: Model, fit: estimator.Fit, c_hat: float) -> list[str]:
    """Return a note for each ``bs`` or ``te`` that fits clearly better with a larger `k`."""
    if not fit.converged or all(curve.random for curve in model._coefficients.curves):
        return []
    notes = []
    try:
        with one_blas_thread():
            for name, code in _suspects(model, fit, c_hat):
                larger = _larger(model._designs[name], code)
                gain = _gain(model, fit, c_hat, name, code)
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
    factor, call = design.basis.encoding.factors[code], syntax(code)
    assert isinstance(factor, Smooth)
    assert isinstance(call, ast.Call)
    sizes = finer_sizes(factor)
    size = ast.keyword("k", syntax(str(sizes[0] if len(set(sizes)) == 1 else sizes)))
    keywords = [size, *(keyword for keyword in call.keywords if keyword.arg != "k")]
    return ast.unparse(ast.Call(call.func, call.args, keywords))


def _swapped(term: Term, old: str, new: str) -> Term:
    return term._replace(factors=tuple(new if code == old else code for code in term.factors))


def _with_terms(model: Model, name: str, terms: Sequence[Term]) -> Model:
    formula = replace(model._designs[name].formula, terms=tuple(dict.fromkeys(terms)))
    return model._with_designs({name: model._design(name, formula)})


def _carried(model: Model, theta: Array, other: Model) -> Array:
    """Return working coefficients for `other` that agree with `theta` by name, and are otherwise 0."""
    params = dict(zip(model.exog_names, model._coefficients.transform @ theta, strict=True))
    return other._coefficients.working(np.array([params.get(name, 0.0) for name in other.exog_names]))


def _suspects(model: Model, fit: estimator.Fit, c_hat: float) -> list[tuple[str, str]]:
    """Return the parameter and the code of each curve that fails the screen."""
    found = []
    for name, design in model._designs.items():
        factors = design.basis.encoding.factors
        terms = design.formula.terms
        code_of = {term.label: code for term in terms for code in term.factors if isinstance(factors.get(code), Smooth)}
        if not any(curve.term in code_of for curve in design.curves):
            continue
        information = cell_information(model._likelihood, fit.optimum, name) / c_hat
        scores = cell_scores(model._likelihood, fit.optimum, name)
        if scores is None:
            tests = _added_columns(model, fit.optimum.theta, name, code_of, information, c_hat)
        else:
            curves = [curve for curve in design.basis.encoding.curves if curve.term in code_of]
            tests = [(code_of[c.term], binned_pvalue(design, c, scores / c_hat, information)) for c in curves]
        found += [(name, code, pvalue) for code, pvalue in tests]
    return list(dict.fromkeys((name, code) for name, code, pvalue in found if pvalue < SCREEN / len(found)))


def _added_columns(
    model: Model, theta: Array, name: str, code_of: Mapping[str, str], information: float, c_hat: float
) -> list[tuple[str, float]]:
    """Return each curve's code and p-value for a likelihood with no score by cell, by building the larger basis."""
    design = model._designs[name]
    added = {
        _swapped(term, code, _larger(design, code)): code
        for term in design.formula.terms
        if (code := code_of.get(term.label))
    }
    wider = _with_terms(model, name, [*design.formula.terms, *added])
    both = wider._designs[name]
    score = wider._likelihood.objective(_carried(model, theta, wider))[1][wider._coefficients.slices[name]]
    old = np.flatnonzero(np.isin(both.names, design.names))
    return [
        (code, score_pvalue(score / c_hat, information * both.gram, old, curve.columns))
        for term, code in added.items()
        for curve in both.curves
        if curve.term == term.label
    ]


def _gain(model: Model, fit: estimator.Fit, c_hat: float, name: str, code: str) -> float:
    """Return the fall in the AIC from the larger basis, with the smoothing of both chosen alike."""
    design = model._designs[name]
    larger = _with_terms(model, name, [_swapped(term, code, _larger(design, code)) for term in design.formula.terms])
    how = estimator.Choosing("aicp" if fit.criterion == "aicp" else "reml", c_hat)
    theta = fit.optimum.warm_start(model._likelihood).theta
    if (fit.criterion, fit.c_hat) != (how.criterion, c_hat):
        fit = estimator.fit(model._likelihood, how, WarmStart(theta))
    other = estimator.fit(larger._likelihood, how, WarmStart(_carried(model, theta, larger)))
    if not (fit.converged and other.optimum.converged):
        return 0.0
    return 2 * (other.optimum.llf - fit.optimum.llf) / c_hat - 2 * (other.information.edf - fit.information.edf)
