"""The formula of the learners that boosting kept."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping

from mrstats.design.design import Design
from mrstats.design.terms.factors import Factor, Smooth
from mrstats.design.terms.learners import LINEAR, NONLINEAR


def kept_formula(
    design: Design,
    terms: Mapping[str, list[tuple[str, ...]]],
    kept: Collection[str],
    parts: Collection[str],
    constant: bool,
) -> str:
    """Return a formula with the `kept` labels of `terms`, and the terms that they were centred on.

    A curve or surface is replaced by its linear part if that is among the learners `parts`, and no non-linear part is.
    """
    chosen = [frozenset(factors) for label in kept for factors in terms[label]]
    bent = [label for label in kept if label + NONLINEAR in parts or label + LINEAR not in parts]
    curved = [frozenset(factors) for label in bent for factors in terms[label]]
    found = [] if constant else ["0"]
    for factors in itertools.chain.from_iterable(terms.values()):
        if any(other >= set(factors) for other in curved):
            found.append(":".join(factors))
        elif any(other >= set(factors) for other in chosen):
            found += _straightened(design, factors)
    return " + ".join(dict.fromkeys(found)) or "1"


def _straightened(design: Design, factors: tuple[str, ...]) -> list[str]:
    """Return terms that span the unpenalised columns of one term. That of `te(x, z)` is `x + z + x:z`."""
    known = design.basis.encoding.factors
    smooth = next((code for code in factors if _is_straight_at_its_simplest(known[code])), None)
    if smooth is None:
        return [":".join(factors)]
    others = [code for code in factors if code != smooth]
    lines = _lines(design, known[smooth], others)
    products = [product for n in range(1, len(lines) + 1) for product in itertools.combinations(lines, n)]
    position = factors.index(smooth)
    return [":".join([*others[:position], *product, *others[position:]]) for product in products]


def _is_straight_at_its_simplest(factor: Factor) -> bool:
    """Whether a factor is a spline whose penalty leaves no more than a line along each of its variables."""
    return isinstance(factor, Smooth) and all((margin.penalty == 0).sum() <= 2 for margin in factor.margins)


def _lines(design: Design, smooth: Factor, others: Collection[str]) -> list[str]:
    """Return a numeric factor for each variable along which a spline has an unpenalised slope."""
    assert isinstance(smooth, Smooth)
    lines: list[str] = []
    for expression, margin in zip(smooth.expressions, smooth.margins, strict=True):
        if (margin.penalty == 0).sum() < 2:
            continue
        # The spline took the numbers of time, age or cohort, which by their bare names are factors.
        bare = expression.is_variable and expression.variables[0] not in design.cells.orders
        code = expression.code if bare else f"I({expression.code})"
        while code in (*others, *lines):  # x:x is x in a formula, and not its square
            code = f"I({code})"
        lines.append(code)
    return lines
