"""Arithmetic in GF(256), with the polynomial x^8 + x^4 + x^3 + x^2 + 1.

It needs no NumPy, which a host agent could not import in mid-stream without stalling.
"""


def _powers() -> bytes:
    powers = [1]
    for _ in range(254):
        doubled = powers[-1] << 1
        powers.append(doubled ^ 0x11D if doubled > 255 else doubled)
    return bytes(powers)


_POWERS = _powers()
_LOGS = bytes(map(_POWERS.index, range(1, 256)))  # of 1 to 255

# `data.translate(TIMES[factor])` multiplies each byte of the data by the factor.
TIMES = [bytes(256)] + [
    b"\0" + _LOGS.translate(_POWERS[log:] + _POWERS[:log] + b"\0") for log in _LOGS
]
INVERSE = bytes((0, *(_POWERS[-log] for log in _LOGS)))
