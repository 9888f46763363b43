from collections.abc import Callable, Sequence

from scipy.sparse import csr_array

from mrstats._ext.base import Collector, Kernel, Predictor
from mrstats.common.typing import Array

class PeriodKernel(Kernel):
    def __init__(
        self,
        edges: Array,
        stages: Array,
        is_first: Array,
        outcomes: Array,
        known: Array,
        divided: Array,
        trellis: Callable[[], Kernel] | None,
    ) -> None: ...

class PeriodCollector(Collector):
    def __init__(self, kernel: Kernel, predictors: Sequence[Predictor], entries: csr_array, lanes: int) -> None: ...
    def information(self) -> Array: ...
