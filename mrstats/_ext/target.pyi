from mrstats._ext.base import Objective

class Target:
    stopped: bool
    n_draws: int
    error: BaseException | None
    def __init__(self, objective: Objective, length: int) -> None: ...
    @property
    def addresses(self) -> tuple[int, int, int]: ...
