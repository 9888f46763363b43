from mrstats._ext.boosting import Learner
from mrstats.common.typing import Array

class TreeLearner(Learner):
    tree: tuple[Array, Array, Array]
    trees: list[tuple[Array, Array, Array]]
    def __init__(
        self,
        first: int,
        weights: Array,
        codes: Array,
        starts: Array,
        values: Array,
        is_factor: Array,
        depth: int,
        alpha: float,
        min_leaf: float,
        keep: bool = False,
        kinds: Array | None = None,
    ) -> None: ...
