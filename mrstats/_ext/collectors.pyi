from typing import Protocol

from scipy.sparse import csr_array

from mrstats._ext.base import Collector, Kernel, Predictor
from mrstats.common.typing import Array

class _Tracks(Protocol):
    predictors: list[Predictor]
    size: int
    table: Array
    cells: Array
    entries: csr_array
    most_features: int

class ScoreCollector(Collector):
    scores: Array
    def __init__(self, kernel: Kernel, tracks: _Tracks, lanes: int, first_row: int, n_rows: int) -> None: ...

class ChainCollector(Collector):
    def __init__(self, kernel: Kernel, tracks: _Tracks, lanes: int, mixed: bool) -> None: ...
    def information(self) -> Array: ...
