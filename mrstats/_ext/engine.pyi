from collections.abc import Mapping, Sequence

from mrstats._ext.base import Collector, Kernel, Objective, Predictor
from mrstats.common.typing import Array

class Engine(Objective):
    def __init__(
        self,
        kernel: Kernel,
        predictors: Sequence[Predictor],
        starts: Sequence[int],
        size: int,
        blocks: Array,
        weights: Array,
        n_threads: int = 1,
    ) -> None: ...
    def detail(
        self,
        theta: Array,
        *,
        gradient: bool = True,
        nodes: Array | None = None,
        log_mass: Array | None = None,
        targets: Sequence[int] | None = None,
        offsets: Mapping[int, Array] | None = None,
        by_row_out: Array | None = None,
        posterior_out: Array | None = None,
        cell_gradients_out: Mapping[int, Array] | None = None,
        node_scores: tuple[Array, Array] | None = None,
        collector: Collector | None = None,
    ) -> tuple[float, Array, Array, Array]: ...
