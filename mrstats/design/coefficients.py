"""All of a model's coefficients, as one vector."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from mrstats.common.typing import Array
from mrstats.design.design import Design
from mrstats.design.terms.encoding import Curve


class Coefficients:
    """The designs of a model's parameters, laid end to end.

    Estimators work on `theta`, the working coefficients, in which every column has size 1 whatever the units of the
    covariates. Users see ``params = transform @ theta``.
    """

    def __init__(self, designs: Mapping[str, Design]) -> None:
        self.designs = dict(designs)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, design in self.designs.items():
            self.slices[name] = slice(self.size, self.size + design.size)
            self.size += design.size

    def _diagonal(self, blocks: list[Array]) -> Array:
        out = np.zeros((self.size, self.size))
        for where, block in zip(self.slices.values(), blocks, strict=True):
            out[where, where] = block
        return out

    @cached_property
    def names(self) -> list[str]:
        """Labels such as ``phi:sex[T.Male]``."""
        return [f"{name}:{column}" for name, design in self.designs.items() for column in design.names]

    @cached_property
    def transform(self) -> Array:
        """The upper-triangular matrix from working coefficients to the user's."""
        return self._diagonal([design.basis.transform for design in self.designs.values()])

    @cached_property
    def gram(self) -> Array:
        """X'WX of the working columns: the shape of the information, before anything is known about the fit."""
        return self._diagonal([design.gram for design in self.designs.values()])

    @cached_property
    def start(self) -> Array:
        """Working coefficients to start from."""
        return np.concatenate([design.start for design in self.designs.values()])

    @cached_property
    def curves(self) -> list[Curve]:
        """The penalised terms, with columns and labels in terms of the whole vector."""
        return [
            replace(
                curve,
                label=f"{name}:{curve.label}",
                columns=curve.columns + self.slices[name].start,
                penalty_labels=tuple(f"{name}:{label}" for label in curve.penalty_labels),
            )
            for name, design in self.designs.items()
            for curve in design.curves
        ]

    @property
    def penalty_labels(self) -> list[str]:
        """The name of each smoothing parameter."""
        return [label for curve in self.curves for label in curve.penalty_labels]

    @cached_property
    def penalties(self) -> Array:
        """Shape (n_smoothing, size): with smoothing `h`, the penalty is ``(h @ penalties) @ theta**2 / 2``."""
        out = np.zeros((len(self.penalty_labels), self.size))
        row = 0
        for curve in self.curves:
            out[row : row + len(curve.penalties), curve.columns] = curve.penalties
            row += len(curve.penalties)
        return out

    def working(self, params: Array) -> Array:
        """Return the working coefficients for the user's."""
        return lapack.dtrtrs(self.transform, params)[0] if self.size else params

    def by_params(self, derivatives: Array) -> Array:
        """Return derivatives by working coefficient, along the first axis, as those by the user's."""
        return lapack.dtrtrs(self.transform, derivatives, trans=1)[0] if self.size else derivatives

    def embed(self, name: str, matrix: Array) -> Array:
        """Return columns for one parameter's coefficients as columns for all."""
        out = np.zeros((len(matrix), self.size))
        out[:, self.slices[name]] = matrix
        return out
