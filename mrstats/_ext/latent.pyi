from collections.abc import Sequence

from mrstats.common.typing import Array

def link_values(eta: Array, runs: Sequence[tuple[int, str]], fixed: Array, power: Array) -> tuple[Array, Array]: ...

class LatentKernel:
    def __init__(
        self,
        steps: Array,
        ends: Array,
        chunks: Array,
        grid: Array,
        width: float,
        n_values: int,
        n_processes: int,
        n_units: int,
    ) -> None: ...
    def __call__(
        self, values: Array, moves: Array, weights: Array, moments: bool = False
    ) -> tuple[Array, Array, Array, Array]: ...
