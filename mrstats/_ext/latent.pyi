from mrstats.common.typing import Array

def link_values(eta: Array, runs: Array, fixed: Array, power: Array) -> tuple[Array, Array]: ...

class LatentKernel:
    n_steps: int
    n_matrices: int
    n_sums: int
    def __init__(
        self,
        steps: Array,
        ends: Array,
        chunks: Array,
        outlets: Array,
        grid: Array,
        width: float,
        n_values: int,
        n_processes: int,
        n_units: int,
    ) -> None: ...
    def build(self, first: int, stop: int, moves: Array, matrices_out: Array) -> None: ...
    def run(
        self,
        chunk: int,
        values: Array,
        moves: Array,
        matrices: Array,
        weights: Array,
        log_beta_out: Array,
        sums_out: Array,
        posterior_out: Array | None,
    ) -> float: ...
