from mrstats._ext.base import Kernel
from mrstats.common.typing import Array

class EntryKernel(Kernel):
    def __init__(
        self,
        form: str,
        after: Kernel | None,
        lost: Array,
        intervals: Array,
        seen: Array | None = None,
        given: Array | None = None,
        joint: bool = False,
        firsts: Array | None = None,
    ) -> None: ...

class FidelityKernel(Kernel):
    def __init__(self, sign: Array, last: Array, stop: Array, found: Array) -> None: ...
