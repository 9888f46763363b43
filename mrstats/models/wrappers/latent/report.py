"""What a summary says about a latent covariate, and whether its bins were good enough."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats.common.errors import DataError, IdentifiabilityWarning
from mrstats.common.typing import Array
from mrstats.models.parts.reports import estimate_header
from mrstats.models.wrappers.latent.covariate import Bins, Covariate
from mrstats.models.wrappers.latent.likelihood import LatentLikelihood
from mrstats.results.display.notes import cell_names
from mrstats.results.display.summary import Table, number

if TYPE_CHECKING:
    from mrstats.problem.problem import Problem
    from mrstats.results.findings import Findings

# Better bins may change the log-likelihood by this much, and move any estimate by this many standard errors.
LLF_CHANGE = 0.05
ESTIMATE_CHANGE = 0.05


def formula_lines(problem: Problem, covariate: Covariate, lines: list[str]) -> list[str]:
    """Return `lines` with one for the covariate, and without the process's formulas unless the user set them."""
    usual = [n for n, role in covariate.roles.items() if problem.designs[n].formula.text == role.formula]
    hidden = tuple(f"{name} ~ " for name in usual if not problem.spec.rules[name])
    lines = [line for line in lines if not line.startswith(hidden)]
    if covariate.process is None:
        return [*lines, f"Latent {covariate.name}: conditional trinomial likelihood"]
    n, low, high = covariate.bins
    by = covariate.process.by
    classes = f" by {by if isinstance(by, str) else ', '.join(by)}" if by else ""
    kind = type(covariate.process).__name__
    return [*lines, f"Latent {covariate.name}: {kind}{classes}, {n} bins from {low:.4g} to {high:.4g}"]


def process_table(findings: Findings, covariate: Covariate, alpha: float) -> Table:
    """Return the parameters of the process on their own scales."""
    rows = []
    for name in covariate.roles:
        quantity = findings.problem.quantity(name)
        found = findings.infer(quantity, alpha)
        for label, estimate, *rest, status in zip(cell_names(name, quantity.labels), *found, strict=True):
            rows.append([label, number(estimate), *(map(number, rest) if status == "ok" else [status, "", ""])])
    return Table(estimate_header(f"Process of {covariate.name}", alpha), rows)


def unused_note(covariate: Covariate) -> str:
    """Say that some values are left out."""
    return (
        f"{covariate.name!r} has values at occasions when the animal was not caught alive ({covariate.n_unused:,} in "
        "all). With latent= they count as missing."
    )


def notes(covariate: Covariate) -> list[str]:
    """Return what a reader must know to use the log-likelihood."""
    about = f"includes the density of the recorded values of {covariate.name!r}"
    if covariate.process is None:
        about = f"has only the interval after each release with a recorded {covariate.name!r}"
    note = f"The log-likelihood {about}, so compare it only with that of other such models."
    return [note, unused_note(covariate)] if covariate.n_unused else [note]


def doubts(findings: Findings, covariate: Covariate) -> list[tuple[str, type[Warning]]]:
    """Return the warnings about a fit."""
    likelihood = findings.problem.likelihood
    designs = findings.problem.designs
    assert isinstance(likelihood, LatentLikelihood)
    if covariate.process is None:
        note = (
            "Without dead recoveries, the trinomial likelihood informs only the product of phi and p; the shape of the "
            "link alone tells them apart. Fix p, or use mr.AR1() or mr.RandomWalk()."
        )
        confounded = "r" not in designs and designs["p"].size and designs["phi"].size
        return [(note, IdentifiabilityWarning)] if confounded else []
    notes = bin_doubts(likelihood, findings.theta, findings.fit.information.covariance)
    return [(note, ConvergenceWarning) for note in notes]


def bin_doubts(likelihood: LatentLikelihood, theta: Array, covariance: Array) -> list[str]:
    """Say if finer or wider bins would change the fit, judged by one Newton step."""
    covariate = likelihood.covariate
    own_llf, own_score = likelihood.objective(theta)
    n, low, high = covariate.bins
    extra = math.ceil(n / 4)
    found: list[str] = []
    margin = extra * covariate.bins.width
    finer = Bins(2 * n, low, high)
    wider = Bins(n + 2 * extra, low - margin, high + margin)
    for change, bins, remedy in (
        (f"Doubling the {n} bins", finer, f"bins={2 * n} or more"),
        ("Widening the bounds", wider, f"bins={wider.n}, bounds=({wider.low:.4g}, {wider.high:.4g})"),
    ):
        try:
            llf, score = likelihood.on_bins(bins).objective(theta)
        except DataError as error:
            return [*found, f"The bins of {covariate.name!r} could not be checked against more. {error}"]
        score = score - own_score
        shift = max(float(score @ covariance @ score), 0.0) ** 0.5
        if not (abs(llf - own_llf) < LLF_CHANGE and shift < ESTIMATE_CHANGE):
            found.append(
                f"{change} of {covariate.name!r} would change the log-likelihood by {llf - own_llf:.2g}, and "
                f"estimates by up to {shift:.2g} standard errors. Fit again with {remedy}."
            )
    return found
