from levelcross._core.quadrature import Table

CUTS_JOBS: int
REFUSES_MISFITS: int
BY_LEVEL: int

class PlainQueue:
    def __init__(
        self,
        family: tuple[str, float, float],
        typical_work: float,
        policy: int,
        limit: float,
        idle_rate: float,
        ratio: tuple[float | Table, ...],
        tolerance: float,
        narrow_tolerance: float,
        inverse_speed: tuple[float | Table, ...] | None = None,
        first_step: float = 0,
    ) -> None: ...
    def solve(self) -> None: ...
    @property
    def is_solved(self) -> bool: ...
    @property
    def measures(self) -> tuple[float, float, float, float]: ...
    @property
    def errors(self) -> tuple[float, float, float]: ...

def solve_together(queues: list[PlainQueue]) -> None: ...
