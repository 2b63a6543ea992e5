"""Numbers that neither overflow nor underflow, and that know their error."""

cimport cython
from libc.math cimport INFINITY, exp, fabs, floor, hypot, isfinite, ldexp, log
from libc.stdint cimport int64_t

from levelcross._core.native cimport LC_LN2, LC_ZERO, lc_carry_add


cdef Scaled from_lanes(const double *lanes, int count, int64_t exponent):
    cdef Scaled number = Scaled.__new__(Scaled)
    cdef double parts[4]
    if count == 4:
        parts[:] = [lanes[0], lanes[1], lanes[2], lanes[3]]
    else:
        parts[:] = [lanes[0], 0, lanes[1], 0]
    number.carry.exponent = LC_ZERO
    lc_carry_add(&number.carry, parts, 4, 1, exponent)
    if not isfinite(parts[0]):
        number.carry.lanes = parts
        number.carry.exponent = 0
    return number


cdef Scaled coerce(object value):
    cdef double lanes[4]
    if isinstance(value, Scaled):
        return value
    if isinstance(value, complex):
        lanes[:] = [value.real, value.imag, value.real, value.imag]
        return from_lanes(lanes, 4, 0)
    lanes[0] = lanes[1] = value
    return from_lanes(lanes, 2, 0)


cdef Scaled combine(Scaled a, Scaled b, double sign):
    cdef lc_carry total = a.carry
    lc_carry_add(&total, b.carry.lanes, 4, sign, b.carry.exponent)
    return from_lanes(total.lanes, 4, total.exponent)


cdef Scaled product(Scaled a, Scaled b, bint divide):
    cdef double lanes[4]
    cdef double real, imaginary, norm
    cdef int i
    for i in range(0, 4, 2):
        real, imaginary = b.carry.lanes[i], b.carry.lanes[i + 1]
        if divide and real and not imaginary:
            lanes[i], lanes[i + 1] = a.carry.lanes[i] / real, a.carry.lanes[i + 1] / real
            continue
        if divide:
            norm = real * real + imaginary * imaginary
            if norm == 0 and i == 0:
                raise ZeroDivisionError("division by a zero Scaled")
            real, imaginary = (real / norm, -imaginary / norm) if norm else (0.0, 0.0)
        lanes[i] = a.carry.lanes[i] * real - a.carry.lanes[i + 1] * imaginary
        lanes[i + 1] = a.carry.lanes[i] * imaginary + a.carry.lanes[i + 1] * real
    return from_lanes(lanes, 4, a.carry.exponent + (-b.carry.exponent if divide else b.carry.exponent))


cdef inline double unscale(double value, int64_t exponent) noexcept:
    return ldexp(value, <int>max(-3000, min(3000, exponent)))


@cython.final
@cython.freelist(16)
cdef class Scaled:
    """A real or complex number times a power of two, with the same quantity from the solver's low-order solution.

    Arithmetic acts on both, so `error` follows a result through any formula.
    """

    def __init__(self, value=0.0, low_order=None, int64_t exponent=0):
        cdef double lanes[4]
        value = complex(value)
        low_order = value if low_order is None else complex(low_order)
        lanes[:] = [value.real, value.imag, low_order.real, low_order.imag]
        self.carry = from_lanes(lanes, 4, exponent).carry

    @staticmethod
    def from_log(double logarithm, double error=0):
        """The number with this natural logarithm and relative error."""
        cdef double lanes[2]
        if logarithm < -1e15:
            return Scaled()
        cdef double exponent = floor(logarithm / LC_LN2)
        lanes[0] = exp(logarithm - exponent * 6.93147180369123816490e-01 - exponent * 1.90821492927058770002e-10)
        lanes[1] = lanes[0] * (1 + error)
        return from_lanes(lanes, 2, <int64_t>exponent)

    def __add__(self, other):
        return combine(self, coerce(other), 1)

    def __radd__(self, other):
        return combine(self, coerce(other), 1)

    def __sub__(self, other):
        return combine(self, coerce(other), -1)

    def __rsub__(self, other):
        return combine(coerce(other), self, -1)

    def __mul__(self, other):
        return product(self, coerce(other), False)

    def __rmul__(self, other):
        return product(self, coerce(other), False)

    def __truediv__(self, other):
        return product(self, coerce(other), True)

    def __rtruediv__(self, other):
        return product(coerce(other), self, True)

    def __bool__(self):
        return self.carry.lanes[0] != 0 or self.carry.lanes[1] != 0

    def __float__(self):
        return unscale(self.carry.lanes[0], self.carry.exponent)

    def __complex__(self):
        return complex(float(self), unscale(self.carry.lanes[1], self.carry.exponent))

    def __reduce__(self):
        cdef double *lanes = self.carry.lanes
        return Scaled, (complex(lanes[0], lanes[1]), complex(lanes[2], lanes[3]), self.carry.exponent)

    def __repr__(self):
        return "Scaled(%r, %r, %r)" % self.__reduce__()[1]

    @property
    def log(self):
        """The natural logarithm of the real part; minus infinity if that is not positive."""
        if self.carry.lanes[0] <= 0:
            return -INFINITY
        if -900 < self.carry.exponent < 900:
            return log(unscale(self.carry.lanes[0], self.carry.exponent))
        return log(self.carry.lanes[0]) + self.carry.exponent * LC_LN2

    @property
    def error(self):
        """The relative distance from the low-order solution."""
        cdef double *lanes = self.carry.lanes
        cdef double distance = hypot(lanes[0] - lanes[2], lanes[1] - lanes[3])
        return distance / hypot(lanes[0], lanes[1]) if distance else 0.0

    def widened(self, double error):
        """The same number with this much more relative error."""
        cdef double lanes[4]
        cdef double *own = self.carry.lanes
        if fabs(own[2]) < fabs(own[0]):
            error = -error
        lanes[:] = [own[0], own[1], own[2] + error * own[0], own[3] + error * own[1]]
        return from_lanes(lanes, 4, self.carry.exponent)
