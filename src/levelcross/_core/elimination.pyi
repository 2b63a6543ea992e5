from collections.abc import Sequence
from typing import Any, final

import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array

BATCH: int

@final
class BackwardElimination:
    sums: NDArray[np.complex128]
    top: NDArray[np.complex128]
    descents: NDArray[np.complex128]
    channels: NDArray[np.complex128]
    falls: NDArray[np.complex128]
    def __init__(
        self,
        jumps: Array,
        time: Array,
        ending: Array,
        rewards: Array,
        weights: Sequence[Array],
        q: NDArray[Any],
        keeps_unknowns: bool,
    ) -> None: ...
    def solve_transposed(self, sides: NDArray[Any]) -> NDArray[np.complex128]: ...
