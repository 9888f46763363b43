from collections.abc import Sequence

from mrstats._ext.base import Compiled, Predictor
from mrstats._ext.boosting import Learner
from mrstats.common.typing import Array

LOCKSTEP_LANES: int
LOCKSTEP_ROWS: int

class Lockstep(Compiled):
    def __init__(
        self,
        predictors: Sequence[Predictor],
        starts: Sequence[int],
        size: int,
        ending: str | None,
        n_occasions: int,
        blocks: Array,
        terms: Array,
        outcomes: Array,
        n_weights: int,
    ) -> None: ...
    def boost(
        self,
        teams: tuple[tuple[tuple[Learner, ...], ...], ...],
        bounds: Array,
        nu: Array,
        theta: Array,
        watched: Array,
        weights: Array,
        held_out: Array,
        slopes: bool,
    ) -> tuple[Array, Array, Array]: ...
