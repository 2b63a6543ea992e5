import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array

def to_visits(returns: Array, exits: Array) -> None: ...
def climb(
    pending: Array,
    moves: Array,
    top_moves: Array,
    reaches: NDArray[np.int64],
    entering: Array,
    transitions: Array,
    descents: Array,
    visits: Array,
) -> tuple[Array, NDArray[np.int64]]: ...
def add_jobs(found: Array, sizes: NDArray[np.int64], chances: Array, left: Array) -> None: ...
