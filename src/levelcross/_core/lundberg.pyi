from levelcross._types import Array

def local_exponent(
    sizes: Array,
    size_logs: Array,
    drains: Array,
    drain_logs: Array,
    share: float,
    least: float,
    most: float,
) -> tuple[float, float]: ...
