from mrstats._ext.base import Kernel
from mrstats.common.typing import Array

class FateKernel(Kernel):
    def __init__(self, fate: Array) -> None: ...
