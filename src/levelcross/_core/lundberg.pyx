"""The Lundberg exponent of a walk whose steps up and down are given as atoms, roughly."""

from libc.math cimport INFINITY, copysign, exp, expm1, fabs, log, log1p, sqrt

cdef enum:
    # They narrow a range of 1e30 to three digits.
    BISECTIONS = 16


cdef double log_transform(double root, const double[::1] steps, const double[::1] logs, double share) noexcept nogil:
    """log E exp(root * step), for a step that is taken with the chance `share`. It keeps its digits near zero."""
    cdef double top = -INFINITY, total = 0, log_share = log(share), power
    cdef Py_ssize_t i
    for i in range(len(steps)):
        top = max(top, root * steps[i] + logs[i])
    top += log_share
    if share < 1:
        top = max(top, log1p(-share))
        total = exp(log1p(-share) - top)
    for i in range(len(steps)):
        power = root * steps[i] + logs[i] + log_share - top
        if power > -60:
            total += exp(power)
    if fabs(top + log(total)) >= 1e-4:
        return top + log(total)
    total = 0
    for i in range(len(steps)):
        power = root * steps[i]
        total += expm1(power) * exp(logs[i]) if power < 30 else exp(power + logs[i])
    return log1p(share * total)


def local_exponent(
    const double[::1] sizes,
    const double[::1] size_logs,
    const double[::1] drains,
    const double[::1] drain_logs,
    double share,
    double least,
    double most,
):
    """The root of E exp(root * (size - drain)) = 1 between two bounds of one sign, and log E exp(-root * drain) there.

    The atoms come with the logarithms of their masses. Only a positive `share` of the sizes counts; the rest are zero.
    """
    if len(sizes) != len(size_logs) or len(drains) != len(drain_logs):
        raise ValueError("each atom needs one mass")
    cdef double root = least, down = 0
    cdef int step
    with nogil:
        for step in range(BISECTIONS):
            root = copysign(sqrt(fabs(least)) * sqrt(fabs(most)), most)
            down = log_transform(-root, drains, drain_logs, 1)
            if down + log_transform(root, sizes, size_logs, share) > 0:
                most = root
            else:
                least = root
    return root, down
