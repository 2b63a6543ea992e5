import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array

def stationary(band: Array, below: int) -> tuple[Array, NDArray[np.int64]]: ...
