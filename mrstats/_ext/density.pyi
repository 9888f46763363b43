from typing import Any

import numpy as np

from mrstats._ext.base import Objective
from mrstats.common.typing import Array

FAMILY_CODES: dict[str, int]
ELEMENT: np.dtype[Any]

class Density(Objective):
    n_scales: int
    n_penalised: int
    def __init__(
        self,
        likelihood: Objective,
        elements: Array,
        penalties: Array,
        entries: tuple[Array, Array, Array],
        walls: tuple[Array, Array],
        whitening: tuple[Array, Array, Array] | None = None,
    ) -> None: ...
    def expand(self, points: Array) -> tuple[Array, Array, Array]: ...
