from mrstats._ext.base import Kernel
from mrstats.common.typing import Array

class ClosedKernel(Kernel):
    def __init__(self, event: str, path: Array, n_slots: int) -> None: ...

class ClosedCountKernel(Kernel):
    def __init__(self, counts: Array, seen: Array, n_occasions: int) -> None: ...
