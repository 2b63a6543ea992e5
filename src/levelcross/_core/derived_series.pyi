from collections.abc import Callable, Sequence
from typing import Any, final

from levelcross._core.series import Series

@final
class SeriesSum(Series):
    def __init__(self, parts: Sequence[Series]) -> None: ...

@final
class IteratedSeries(Series):
    def __init__(
        self, base: Series, tolerance: float, kept_terms: int, caution: float, make_step: Callable[[], Any]
    ) -> None: ...
