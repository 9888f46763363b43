from mrstats._ext.base import Kernel
from mrstats._ext.trellis import TrellisKernel

class PathSampler(Kernel):
    def __init__(self, kernel: TrellisKernel, seed: int) -> None: ...
