from collections.abc import Sequence

from mrstats._ext.base import Compiled, Objective
from mrstats.common.typing import Array

class Learner(Compiled):
    reach: int

class LinearLearner(Learner):
    def __init__(self, support: Array, directions: Array, shrinkage: Array) -> None: ...

def boost(
    objective: Objective,
    groups: Sequence[Sequence[Learner]],
    bounds: Array,
    nu: Array,
    theta: Array,
    watched: Array,
    held_out: Objective | None = None,
    sampler: Objective | None = None,
    draws: int = 1,
    recorded: Array | Sequence[int] = (),
) -> tuple[Array, Array, Array, Array, Array, Array]: ...
