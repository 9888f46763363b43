from collections.abc import Callable
from typing import Any

from mrstats.common.typing import Array

LINK_CODES: dict[str, int]

def has_avx2() -> bool: ...

class Compiled:
    arguments: tuple[Any, ...]

class Predictor(Compiled):
    def __init__(
        self,
        link: str,
        index: Array,
        fixed: Array,
        power: Array,
        row_columns: Array,
        cell_columns: Array,
        entries: tuple[Array, Array, Array],
        n_coefficients: int,
        family: Array | None = None,
    ) -> None: ...

class Kernel(Compiled):
    n_rows: int
    n_slots: tuple[int, ...]
    first_slot: Array
    is_chain: bool
    def live_histories(self) -> tuple[Array, Array, Array] | None: ...
    def sampler(self, seed: int) -> Kernel | None: ...

class Collector(Compiled): ...

class Objective(Compiled):
    size: int
    information: Callable[[Array], Array] | None
    def __call__(self, theta: Array) -> tuple[float, Array]: ...

class Callback(Objective):
    def __init__(
        self,
        function: Callable[[Array], tuple[float, Array]],
        size: int,
        information: Callable[[Array], Array] | None = None,
    ) -> None: ...
