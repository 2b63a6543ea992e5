from typing import final

from numpy.typing import ArrayLike

from levelcross._core.quadrature import Table
from levelcross._core.series import Series
from levelcross._core.volterra import March, Source
from levelcross._types import Array

VALUE: int
DERIVATIVE: int
INTEGRAL: int

@final
class ScaleSolver:
    def __init__(
        self,
        kernel: Table | None,
        drift: float,
        jump_rate: float,
        sigma: float,
        q: float,
        *,
        length: float,
        mesh: tuple[float, float, float],
        breakpoints: tuple[Array, Array],
        line: tuple[float, float] | None = None,
    ) -> None: ...
    @property
    def length(self) -> float: ...
    def march(self, derivative: bool) -> March: ...
    def march_from(self, source: Source) -> March: ...
    def reach(self, derivative: bool, level: float) -> Series: ...
    def logs(self, kind: int, x: ArrayLike) -> tuple[Array, float]: ...
