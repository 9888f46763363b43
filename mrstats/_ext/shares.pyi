from collections.abc import Sequence

from mrstats._ext.base import Kernel

class ShareKernel(Kernel):
    def __init__(self, inner: Kernel, sizes: Sequence[int]) -> None: ...
