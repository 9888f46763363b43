from mrstats._ext.base import Kernel
from mrstats._typing import Array

class FateKernel(Kernel):
    def __init__(self, fate: Array) -> None: ...
