"""Tests of whole terms of a fit's formulas, and of pairs of a factor's levels."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from mrstats.common.errors import FormulaError, IdentifiabilityWarning, suggest, warn
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.formulas.formula import Term
from mrstats.design.terms.contrasts import level_pairs, plain_terms, term_contrasts
from mrstats.results.display.summary import listing
from mrstats.results.inference.hypotheses import Estimated, Wald

if TYPE_CHECKING:
    from mrstats.results.coefficients import CoefficientResults


def term_tests(estimated: Estimated, coefficients: Coefficients, smooth: pd.DataFrame) -> dict[str, Wald]:
    """Return the test of each term; `smooth` has those of the penalised terms, as `Results.smooth_tests` does."""
    tests = {}
    for name, design in coefficients.designs.items():
        for term in plain_terms(design):
            tests[f"{name}:{term.label}"] = estimated.wald(coefficients.embed(name, term_contrasts(design, [term])))
        for label, statistic, df in zip(smooth.index, smooth["statistic"], smooth["df"].fillna(0), strict=True):
            if label.startswith(f"{name}:"):
                tests[label] = Wald(statistic, df, max(df, 1))
    return tests


def combined_rows(coefficients: Coefficients, part: str) -> Array:
    """Return the rows that test together all the terms, or else the coefficients, whose names contain `part`."""
    blocks = []
    for name, design in coefficients.designs.items():
        terms = {term for term in design.basis.encoding.terms if part in f"{name}:{term.label}"}
        if terms and design.size:
            blocks.append(coefficients.embed(name, term_contrasts(design, terms)))
    if blocks:
        return np.vstack(blocks)
    named = [part in name for name in coefficients.names]
    if not any(named):
        raise FormulaError(f"No term has {part!r} in its name. {suggest(part, _terms_by_label(coefficients))}")
    return np.eye(coefficients.size)[named]


def terms_table(tests: Sequence[tuple[str, Wald]], df_resid: float | None) -> WaldTestResults:
    """Return the tests as statsmodels does, as F tests if `df_resid` is given. Warn of any that are incomplete."""
    partial = [f"{label} ({test.df:g} of {test.asked:g} df)" for label, test in tests if test.df < test.asked]
    if partial:
        warn(
            f"These tests leave out what is confounded or on a boundary: {listing(partial)}. A level on a boundary may "
            "be the one that differs most; mr.lr_test counts it.",
            IdentifiabilityWarning,
        )
    rows = []
    for _, wald in tests:
        test = wald.as_statsmodels(df_resid)
        rows.append((float(test.statistic), float(test.pvalue), wald.df))
    table = pd.DataFrame(rows, index=[label for label, _ in tests], columns=["statistic", "pvalue", "df_constraint"])
    if df_resid is None:
        return WaldTestResults(None, "chi2", None, table=table)
    return WaldTestResults(None, "F", None, table=table.assign(df_denom=df_resid))


def _terms_by_label(coefficients: Coefficients) -> dict[str, tuple[str, Term]]:
    return {
        f"{name}:{term.label}": (name, term)
        for name, design in coefficients.designs.items()
        for term in design.basis.encoding.terms
    }


def _term_named(coefficients: Coefficients, label: str) -> tuple[str, Term]:
    terms = _terms_by_label(coefficients)
    if label in terms:
        return terms[label]
    meant = [full for full, (_, term) in terms.items() if term.label == label]
    if len(meant) > 1:
        raise FormulaError(f"Several parameters have the term {label}. Write {' or '.join(map(repr, meant))}.")
    if not meant:
        raise FormulaError(f"The model has no term {label!r}. {suggest(label, terms)}")
    return terms[meant[0]]


def pairwise_tests(
    results: CoefficientResults,
    coefficients: Coefficients,
    label: str,
    methods: Sequence[str],
    alpha: float,
    names: Sequence[object] | None,
) -> MultiCompResult:
    """Test each pair of a factor's levels, correcting over the pairs that can be tested."""
    from statsmodels.stats.multitest import multipletests

    name, term = _term_named(coefficients, label)
    levels, coding, rows, informed = level_pairs(coefficients.designs[name], term)
    if names is not None and len(names) != len(levels):
        raise ValueError(f"factor_labels needs {len(levels)} entries, one for each of the levels {levels}.")
    pairs = [f"{later}-{earlier}" for earlier, later in itertools.combinations(levels if names is None else names, 2)]
    contrasts = coefficients.embed(name, rows)
    table = pd.DataFrame(np.nan, index=pairs, columns=_pair_columns(results.use_t))
    if informed.any():
        test = results.t_test(contrasts[informed])
        limits = np.reshape(test.conf_int(alpha), (-1, 2))
        columns = [np.ravel(column) for column in (test.effect, test.sd, test.statistic, test.pvalue)]
        table.iloc[informed] = np.column_stack([*columns, limits])
    pvalues = table.iloc[:, 3].to_numpy()
    tested = np.isfinite(pvalues)
    for method in methods:
        reject = np.zeros(len(pairs), bool)
        corrected = np.full(len(pairs), np.nan)
        if tested.any():
            reject[tested], corrected[tested] = multipletests(pvalues[tested], alpha, method)[:2]
        table[f"pvalue-{method}"] = corrected
        table[f"reject-{method}"] = reject
    return MultiCompResult(
        result_frame=table, contrasts=contrasts, term=term, contrast_labels=pairs, term_encoding_matrix=coding
    )


def _pair_columns(use_t: bool) -> list[str]:
    letter = "t" if use_t else "z"
    return ["coef", "std err", letter, f"P>|{letter}|", "Conf. Int. Low", "Conf. Int. Upp."]
