"""log and exp in float32, for kernels. Unlike the library's, they compile to vector code."""

import numpy as np

from nx_mmsb._compute.jit import inlined

F = np.float32
HALF, ONE, LOG_2 = F(0.5), F(1), F(np.log(2))


@inlined
def log(x: np.float32) -> np.float32:
    """The logarithm of a positive number, by the series of artanh on its mantissa."""
    bits = F(x).view(np.int32)
    exponent = np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23)  # The bits of √½.
    mantissa = np.int32(bits - np.int32(exponent << np.int32(23))).view(F)
    z = (mantissa - ONE) / (mantissa + ONE)
    zz = z * z
    return F(exponent) * LOG_2 + z * (F(2) + zz * (F(2 / 3) + zz * (F(2 / 5) + zz * F(2 / 7))))


@inlined
def exp(x: np.float32) -> np.float32:
    """The exponential, by Taylor's series about a power of 2. It stops falling at about 1e-20."""
    x = max(x, F(-46))
    exponent = np.floor(x * (ONE / LOG_2) + HALF)
    r = x - exponent * LOG_2
    tail = F(1 / 6) + r * (F(1 / 24) + r * (F(1 / 120) + r * F(1 / 720)))
    power = np.int32((np.int32(exponent) + np.int32(127)) << np.int32(23)).view(F)
    return power * (ONE + r * (ONE + r * (HALF + r * tail)))
