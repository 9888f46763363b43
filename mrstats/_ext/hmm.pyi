from collections.abc import Sequence

from mrstats._ext.base import Kernel
from mrstats.common.typing import Array

class HMMKernel(Kernel):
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
    def posterior(self, rows: Array, starts: Array, values: Sequence[Array]) -> Array: ...
    def most_likely(self, rows: Array, starts: Array, values: Sequence[Array]) -> Array: ...
    def draw(self, rows: Array, starts: Array, values: Sequence[Array], uniforms: Array) -> Array: ...
    def path_loglike(self, rows: Array, starts: Array, values: Sequence[Array], paths: Array) -> Array: ...
