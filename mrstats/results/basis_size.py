"""Whether each curve has enough B-splines for the shape in the data.

An edf near `k` is no test: a basis that is far too coarse gives a straight line. So each curve is screened by the score
of the columns that a larger basis would add, which costs one gradient. Only a curve that fails is refitted with that
basis, and it is reported only if the AIC then falls clearly.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from mrstats._errors import DataError
from mrstats._typing import Array
from mrstats.design.design import Design
from mrstats.design.factors import Smooth
from mrstats.design.formula import Term, syntax
from mrstats.estimate import fit as estimator
from mrstats.estimate.optimise import WarmStart
from mrstats.estimate.parallel import one_blas_thread

if TYPE_CHECKING:
    from mrstats.models.base import Model

GROWTH = 3  # the larger basis has about this many times the columns
SCREEN = 0.01  # the share of sound fits that pay for a refit
CLEAR_GAIN = 10.0  # in AIC: a model this far behind has essentially no support (Burnham and Anderson 2004)
REPEATED = 1e-9  # relative to the largest, an eigenvalue of X'X that only says that columns repeat
NOTHING_NEW = 0.05  # added columns with less edf than this repeat the old ones, as when a variable has few values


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
    sizes = [math.ceil(margin.k * GROWTH ** (1 / len(factor.margins))) for margin in factor.margins]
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
    """Return the parameter and the code of each curve whose larger basis has a large score."""
    assert fit.optimum.information is not None
    n_curves = sum(not curve.random for curve in model._coefficients.curves)
    suspects = []
    for name, design in model._designs.items():
        factors = design.basis.encoding.factors
        added = {
            _swapped(term, code, _larger(design, code)): code
            for term in design.formula.terms
            for code in term.factors
            if isinstance(factors.get(code), Smooth)
        }
        if not added:
            continue
        wider = _with_terms(model, name, [*design.formula.terms, *added])
        where = wider._coefficients.slices[name]
        score = wider._likelihood.objective(_carried(model, fit.optimum.theta, wider))[1][where]
        both = wider._designs[name]
        old = np.isin(both.names, design.names)
        # The information in the new columns is taken to be, cell for cell, that in the old penalised ones.
        penalised = design.basis.encoding.penalised_columns()[design.basis.kept]
        own = fit.optimum.information.diagonal()[model._coefficients.slices[name]]
        information = both.gram * np.abs(own[penalised]).sum() / design.gram.diagonal()[penalised].sum()
        code_of = {term.label: code for term, code in added.items()}
        for curve in (curve for curve in both.curves if curve.term in code_of):
            if _score_pvalue(score / c_hat, information / c_hat, old, curve.columns) < SCREEN / n_curves:
                suspects.append((name, code_of[curve.term]))
    return list(dict.fromkeys(suspects))


def _score_pvalue(score: Array, information: Array, old: Array, new: Array) -> float:
    """Return the p-value of the score of the columns `new`, beyond what the `old` could take up.

    Each new B-spline has a ridge worth about two animals, so that one animal in a tail cannot make the case.
    """
    cross = information[np.ix_(new, old)]
    regression = cross @ np.linalg.pinv(information[np.ix_(old, old)], REPEATED, hermitian=True)
    values, vectors = np.linalg.eigh(information[np.ix_(new, new)] - regression @ cross.T)
    values = np.maximum(values, 0.0)
    edf = values / (values + len(new))
    if edf.sum() < NOTHING_NEW:
        return 1.0
    statistic = ((score[new] - regression @ score[old]) @ vectors) ** 2 @ (1 / (values + len(new)))
    scale = edf @ edf / edf.sum()
    return float(special.chdtrc(edf.sum() / scale, statistic / scale))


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
