"""Columns that repeat earlier ones in the data, and the predictions and tests that this rules out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mrstats.common.typing import Array
from mrstats.design.terms.columns import independent_columns

# A difference below this share of the numbers that it was formed from is rounding. It is well above the share at which
# a column is dropped, so that the rows of the data always pass.
ROUNDING = 1e-8


@dataclass(frozen=True)
class Aliases:
    """In every cell of the data, ``X[:, repeated] = X[:, independent] @ recipes``, for an encoding's columns `X`.

    `size` is the root mean square of each column over the cells.
    """

    independent: Array
    repeated: Array
    recipes: Array
    size: Array

    @classmethod
    def of(cls, root: Array, columns: Array, n_columns: int) -> Aliases:
        """Find them among `columns`, given a matrix whose cross-products are the columns' mean products."""
        size = np.zeros(n_columns)
        size[columns] = np.linalg.norm(root, axis=0)
        first = independent_columns(root)[0]
        later = np.setdiff1d(np.arange(len(columns)), first)
        recipes = np.zeros((len(first), len(later)))
        if recipes.size:
            basis, triangle = np.linalg.qr(root[:, first])
            recipes = linalg.solve_triangular(triangle, basis.T @ root[:, later])
        return cls(columns[first], columns[later], recipes, size)

    def broken_by(self, rows: Array) -> Array:
        """Return whether each row of all the columns departs from the data's, so that no fit can predict there."""
        own = rows[:, self.repeated]
        others = rows[:, self.independent]
        magnitude = np.abs(own) + np.abs(others) @ np.abs(self.recipes) + self.size[self.repeated]
        departure = np.abs(own - others @ self.recipes)
        return np.asarray((departure > ROUNDING * magnitude).any(axis=1))
