from collections.abc import Sequence

from mrstats._ext.base import Kernel
from mrstats.common.typing import Array

class RecruitKernel(Kernel):
    def __init__(self, inner: Kernel, one_step: bool) -> None: ...

class GroupedKernel(Kernel):
    def __init__(
        self,
        n_slots: Sequence[int],
        edges: Array,
        caught: Array,
        pattern_at: Array,
        seen: Array,
        group_at: Array,
        groups: Array,
    ) -> None: ...
