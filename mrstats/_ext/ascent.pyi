from mrstats._ext.base import Objective
from mrstats.common.typing import Array

def ascend(
    objective: Objective,
    theta: Array,
    penalty: Array,
    inverse: Array,
    tolerance: float,
    max_steps: int,
    inverse_out: Array | None = None,
) -> tuple[Array, float, Array, int, float]: ...
def gradients_around(objective: Objective, theta: Array, steps: Array) -> Array: ...
