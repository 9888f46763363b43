from collections.abc import Callable

from mrstats._ext.base import Compiled, Objective
from mrstats.common.typing import Array

def strongest_part(pull: Array, hold: Array) -> Array: ...

class FusedSearch(Compiled):
    def __init__(
        self,
        objective: Objective,
        to_working: tuple[Array, Array, Array],
        weights: Array,
        ridge: Array,
        usual: Array,
        far: float,
        rounding: float,
    ) -> None: ...
    def slope(self, x: Array) -> Array: ...
    def solve(
        self, rho: float, start: Array, rank: Array, curvature: Array, measure: Callable[[Array], Array]
    ) -> tuple[Array, bool]: ...
