from mrstats._ext.base import Kernel
from mrstats.common.typing import Array

class HistoryKernel(Kernel):
    def __init__(self, recovery: str | None, sign: Array, last: Array, stop: Array, found: Array) -> None: ...

class ArrayKernel(Kernel):
    def __init__(self, recovery: str | None, counts: Array) -> None: ...
