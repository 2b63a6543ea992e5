from typing import final

import numpy as np
from numpy.typing import ArrayLike, NDArray

from levelcross._core.scaled import Scaled
from levelcross._types import Array, Function

TERMS: int
SHADOW_TERMS: int
MAX_PIECES: int
FALLING: int
ANY_SHAPE: int
RISING: int

def vector_paths() -> tuple[str, ...]: ...
def vector_path() -> str: ...
def set_vector_path(name: str) -> None: ...
def family_logs(name: str, shape: float, loc: float, scale: float, x: ArrayLike, lower: bool = False) -> Array: ...

@final
class Table:
    def __init__(
        self,
        function: Function,
        scale: float,
        *,
        start: float = 0,
        end: float = ...,
        reach: float = 0,
        breaks: ArrayLike = (),
        shape: int = 0,
        logarithmic: bool = False,
        absolute: float = 0,
    ) -> None: ...
    @staticmethod
    def of_family(
        name: str, shape: float, loc: float, scale: float, typical: float, reach: float, lower: bool = False
    ) -> Table: ...
    @staticmethod
    def of_steps(jumps: ArrayLike, values: ArrayLike, shape: int = 0) -> Table: ...
    def plus(self, other: Table) -> Table: ...
    @property
    def noise(self) -> float: ...
    @property
    def rough(self) -> list[float]: ...
    def edges(self, lo: float, hi: float) -> Array: ...
    def at(self, x: float) -> Scaled: ...
    def integral(self, lo: float, hi: float, power: int = 0) -> Scaled: ...
    def moments(self, lo: ArrayLike, hi: ArrayLike, count: int = 32) -> tuple[Array, NDArray[np.int64]]: ...
    def log_means(self, lo: ArrayLike, hi: ArrayLike) -> Array: ...
    def blocks(
        self, target_lo: ArrayLike, target_hi: ArrayLike, source_lo: ArrayLike, source_hi: ArrayLike
    ) -> tuple[Array, NDArray[np.int64]]: ...
