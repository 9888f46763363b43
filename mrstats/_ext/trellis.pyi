from collections.abc import Sequence

from mrstats._ext.base import Kernel
from mrstats.common.typing import Array

class TrellisKernel(Kernel):
    n_states: int
    n_layers: int
    def __init__(
        self,
        n_states: int,
        n_slots: Sequence[int],
        codes: Array,
        edges: Array,
        masks: Array,
        segments: Array,
        n_steps: int,
        n_starts: int,
    ) -> None: ...
