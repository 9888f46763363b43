"""The table of coefficients in the summary of a fit or its bootstrap."""

from __future__ import annotations

import numpy as np

from mrstats.common.typing import Array
from mrstats.estimate.fitting.information import BOUNDARY, CONFOUNDED, OK
from mrstats.results.display.summary import Table, number
from mrstats.results.findings import Findings


def _statuses(findings: Findings) -> Array:
    confounded = findings.fit.information.is_confounded(findings.problem.coefficients.transform)
    troubled = findings.troubled
    flat = BOUNDARY if troubled[BOUNDARY] or not troubled[CONFOUNDED] else CONFOUNDED
    return np.select([confounded, np.isnan(findings.bse.to_numpy())], [CONFOUNDED, flat], OK)


def coefficient_table(findings: Findings, header: list[str], columns: list[list[str]]) -> Table:
    """Return a row for each coefficient outside the curves. One with no error shows its status instead."""
    coefficients = findings.problem.coefficients
    hidden = {int(c) for curve in coefficients.curves for c in curve.columns}
    entries = zip(coefficients.names, findings.params, _statuses(findings), strict=True)
    blanks = [""] * (len(columns) - 1)
    rows = []
    for c, (name, value, status) in enumerate(entries):
        if c not in hidden:
            rest = [column[c] for column in columns] if status == OK else [status, *blanks]
            rows.append([name, number(value), *rest])
    return Table(["", "coef", *header], rows)
