from collections.abc import Callable
from typing import TypeAlias, final

from numpy.typing import ArrayLike

from levelcross._core.quadrature import Table
from levelcross._core.series import Series

MAX_CELLS: int
MAX_WORK: int

_Factor: TypeAlias = tuple[float | Table, ...]

@final
class Source:
    jump: float
    level: float
    table: Table | None
    factor: float
    shift: float
    initial: float
    def __init__(
        self,
        *,
        jump: float = 0,
        level: float = 0,
        table: Table | None = None,
        factor: float = 1,
        shift: float = 0,
        initial: float = 0,
    ) -> None: ...

@final
class March:
    flows: tuple[Series, ...]
    def __init__(
        self,
        kernel: Table | None,
        sources: tuple[Source, ...],
        *,
        length: float,
        tolerance: float,
        weight: _Factor = (),
        gain: _Factor = (),
        mirror: float = ...,
        q: complex = 0,
        killing: _Factor = (),
        start: float = 0,
        slope: float = 0,
        mass: float = 1,
        extra: Callable[[float, float, tuple[Series, ...]], tuple[ArrayLike, ArrayLike, ArrayLike, float]]
        | None = None,
        breakpoints: ArrayLike = (),
        break_weights: ArrayLike = (),
        step: float = 0,
        chained: bool = False,
        kink_tolerance: float = 0,
        narrow_tolerance: float = 0,
    ) -> None: ...
    def advance(self, to: float, cells: int = -1) -> March: ...
    def solution(self, source: int = 0, sloan: float = 2e-9) -> Series: ...
    @property
    def front(self) -> float: ...
    @property
    def worst(self) -> float: ...
    @property
    def roughest(self) -> float: ...
    @property
    def effort(self) -> tuple[int, int, int]: ...
