import numpy as np
from numpy.typing import NDArray

def batch_paths() -> tuple[str, ...]: ...
def solve_batch(
    matrices: NDArray[np.complex128], sides: NDArray[np.complex128], path: str, transposed: bool = False
) -> NDArray[np.complex128]: ...
