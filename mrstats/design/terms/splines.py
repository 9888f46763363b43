"""P-splines: cubic B-splines on equal intervals with a difference penalty (Eilers and Marx 1996)."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from numbers import Integral

import numpy as np

from mrstats.common.errors import FormulaError
from mrstats.common.limits import MAX_COEFFICIENTS, check_limit
from mrstats.common.typing import Array

# Row j has the coefficients of 1, u, u^2 and u^3 in the j-th of the four B-splines that cover an interval.
_PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


@cache
def _eigenbasis(k: int, order: int) -> tuple[Array, Array]:
    """Return orthonormal vectors of B-spline coefficients, polynomials first, and the penalty on each."""
    polynomials = np.linalg.qr(np.vander(np.linspace(-1, 1, k), order, increasing=True))[0]
    _, singular, wiggly = np.linalg.svd(np.diff(np.eye(k), order, axis=0), full_matrices=False)
    vectors = np.hstack([polynomials, wiggly[::-1].T])
    penalty = np.concatenate([np.zeros(order), singular[::-1] ** 2])
    return vectors * np.sign(vectors[-1]), penalty


class PSpline:
    """`k` B-splines over `bounds`, rotated so that the penalty is diagonal, and straight outside the bounds."""

    def __init__(self, x: Array, k: int, bounds: Iterable[float] | None, order: int, *, label: str) -> None:
        are_whole = isinstance(k, Integral) and isinstance(order, Integral)
        if not (are_whole and k >= 4 and 1 <= order < k):
            raise FormulaError(f"{label} needs whole numbers with k >= 4 and 1 <= penalty_order < k.")
        check_limit(int(k), MAX_COEFFICIENTS, f"coefficients in {label}", "Lower k.")
        if bounds is None:
            if x.min() == x.max():
                raise FormulaError(f"{label} cannot be fitted: its variable is always {x[0]:g}. Remove the term.")
            bounds = (x.min(), x.max())
        try:
            self.low, self.high = map(float, bounds)
        except (TypeError, ValueError):
            self.low = self.high = np.nan
        if not -np.inf < self.low < self.high < np.inf:
            raise FormulaError(f"bounds in {label} must be two finite numbers, the smaller first.")
        self.k = int(k)
        self.rotation, self.penalty = _eigenbasis(self.k, int(order))

    def basis(self, x: Array, columns: Array) -> Array:
        """Return the given columns of the rotated basis at `x`, shape (n, len(columns))."""
        n_pieces = self.k - 3
        position = (x - self.low) * (n_pieces / (self.high - self.low))
        inside = np.clip(position, 0, n_pieces)
        piece = np.minimum(inside.astype(np.intp), n_pieces - 1)
        u = inside - piece
        beyond = position - inside
        powers = (u + beyond, u * (u + 2 * beyond), u * u * (u + 3 * beyond))  # of u, or their tangents beyond it
        out = np.empty((len(columns), len(x)))
        for row, vector in zip(out, self.rotation.T[columns], strict=True):
            cubic = _PIECES.T @ np.lib.stride_tricks.sliding_window_view(vector, 4).T
            cubic[0].take(piece, out=row, mode="clip")
            for coefficient, power in zip(cubic[1:], powers, strict=True):
                row += coefficient.take(piece, mode="clip") * power
        return out.T
