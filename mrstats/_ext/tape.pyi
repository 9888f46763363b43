from collections.abc import Sequence

from mrstats._ext.base import Kernel
from mrstats.common.typing import Array

def merged_steps(steps: Array, n_inputs: int) -> tuple[Array, Array]: ...

class TapeKernel(Kernel):
    def __init__(
        self,
        n_states: int,
        n_slots: Sequence[int],
        inputs: Array,
        loads: Array,
        steps: Array,
        leaves: Array,
        counts: Array,
    ) -> None: ...
