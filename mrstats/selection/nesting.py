"""Whether one model is a special case of another."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mrstats._errors import DataError
from mrstats.models.base import Model
from mrstats.results.fitted import Results
from mrstats.selection.compare import check_comparable, shared_layout
from mrstats.selection.ledger import WORSE

MOST_CELLS = 5000  # at which nesting is checked


def _escapes(small: Model, large: Model, name: str, host: Model) -> bool:
    """Whether `small` can give a parameter values that `large` cannot."""
    cells, rng = host._cells[name], np.random.default_rng(0)
    slot, unit = np.nonzero(
        (np.arange(cells.n_slots)[:, None] >= cells.start) & (np.arange(cells.n_slots)[:, None] < cells.stop)
    )
    some = rng.permutation(len(slot))[:MOST_CELLS]
    names = [v for v in (*cells.discrete, *cells.continuous) if v not in host._spec.occasion_columns]
    if "Age" in names:
        names = [v for v in names if v != "age"]
    if cells.absent is not None:
        some = some[~np.broadcast_to(cells.absent, cells.shape)[cells.units.stratum[unit[some]], slot[some]]]
    frame, ours, theirs = cells.values(names, unit[some], slot[some]), small._designs[name], large._designs[name]
    (inner, inner_fixed), (outer, outer_fixed) = ours.rows(frame, len(some)), theirs.rows(frame, len(some))
    eta = inner @ (ours.start + rng.uniform(-0.02, 0.02, ours.size))
    values = np.where(np.isnan(inner_fixed), ours.link.inverse(eta), inner_fixed)
    free, wanted = np.isnan(outer_fixed), theirs.link(values)
    if (values[~free] != outer_fixed[~free]).any():
        return True
    free &= np.isfinite(wanted)  # a value fixed at the edge of its range is a limit of the larger model
    left = wanted[free] - outer[free] @ np.linalg.lstsq(outer[free], wanted[free], rcond=None)[0]
    return bool(np.abs(left).max(initial=0.0) > 1e-8)


def check_nested(fits: Sequence[Results], names: Sequence[str]) -> None:
    """Refuse fits that are not each nested in the next."""
    check_comparable(fits, names)
    for name, fit in zip(names, fits, strict=True):
        if not fit.converged:
            raise ValueError(f"The {name} did not converge, so its likelihood cannot be tested.")
    for i in range(len(fits) - 1):
        small, large = fits[i].model, fits[i + 1].model
        problem = f"The {names[i]} is not nested in the {names[i + 1]}"
        if fits[i + 1].edf <= fits[i].edf + 1e-9:
            raise ValueError(f"{problem}, which has no more parameters ({fits[i + 1].edf:g} against {fits[i].edf:g}).")
        host = shared_layout([large, small], small._spec.variables | large._spec.variables)[0]
        for name in small._spec.formulas.keys() & large._spec.formulas.keys():
            try:
                escapes = _escapes(small, large, name, host)
            except DataError:  # their parameters do not have the same cells, so the formulas alone cannot tell
                continue
            if escapes:
                raise ValueError(f"{problem}: {name} can take values in it that the other rules out. Use mr.compare.")
        if fits[i + 1].llf < fits[i].llf - WORSE and not len(fits[i + 1].smoothing):
            raise ValueError(f"{problem}, which fits worse; or else that fit stopped at a local maximum.")
