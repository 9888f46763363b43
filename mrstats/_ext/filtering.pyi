from mrstats._ext.base import Kernel, Predictor
from mrstats.common.typing import Array

class FilterKernel(Kernel):
    cost: int
    def __init__(
        self,
        chain: Kernel,
        position: int,
        predictor: Predictor,
        sign: Array | None,
        pattern: Array | None,
        nodes: Array,
        log_mass: Array,
        nodes_slope: Array,
        mass_slope: Array,
    ) -> None: ...
