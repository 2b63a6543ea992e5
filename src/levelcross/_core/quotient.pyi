from numpy.typing import ArrayLike

from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array

def accumulated(series: Series, initial: Scaled, factor: float, end: float, downward: bool = False) -> Series: ...
def quotient(top: Series, bottom: Series, x: ArrayLike, smooth: float) -> Array: ...
