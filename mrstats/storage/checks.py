"""Refusing a rebuilt model that is not the one that was saved."""

from __future__ import annotations

import numpy as np

from mrstats.common.errors import DataError

# How far a log-likelihood may be from the saved one: as a share of it, and besides that.
RELATIVE_ROUNDING = 1e-9
ROUNDING = 1e-7
USER_SCALE_ROUNDING = 1e-4  # for coefficients on the user's scale, where a covariate near 1e9 leaves them few digits


def check_llf(found: float, saved: float, rounding: float = ROUNDING) -> None:
    """Refuse a log-likelihood that differs from the saved one by more than rounding could explain."""
    if not np.isclose(found, saved, rtol=RELATIVE_ROUNDING, atol=rounding, equal_nan=True):
        raise changed(f"its log-likelihood is {found:.10g} where {saved:.10g} was saved")


def changed(how: str) -> DataError:
    """Return the error for a model that is not the one that was saved."""
    return DataError(
        f"The model that the saved data and formulas give is not the one that was fitted: {how}. A function in a "
        "formula, or the data, must have changed since the fit. Restore it, or fit the model again."
    )
