"""Counters of packets and bytes, which grow at the rates of the streams that they count."""

_ROUNDING = 1e-6  # packets a second


class Count:
    """One counter. It costs nothing while its rate stays the same."""

    __slots__ = "_since", "byte_count", "bytes_per_s", "packets", "packets_per_s"

    def __init__(self) -> None:
        self.packets = self.byte_count = self._since = 0.0  # as of the last change of rate
        self.packets_per_s = self.bytes_per_s = 0.0

    def add(self, packets: float, frame_bytes: float) -> None:
        """Count single frames."""
        self.packets += packets
        self.byte_count += packets * frame_bytes

    def add_rate(self, packets_per_s: float, bytes_per_s: float, now: float) -> None:
        """Count one more stream from now on, or one less if its rates are negative."""
        self.packets, self.byte_count = self.read(now)
        self._since = now
        self.packets_per_s += packets_per_s
        self.bytes_per_s += bytes_per_s
        if self.packets_per_s < _ROUNDING:
            self.packets_per_s = self.bytes_per_s = 0.0

    def set_rate(self, packets_per_s: float, bytes_per_s: float, now: float) -> None:
        self.add_rate(packets_per_s - self.packets_per_s, bytes_per_s - self.bytes_per_s, now)

    def read(self, now: float) -> tuple[float, float]:
        """Return the packets and the bytes so far."""
        seconds = now - self._since
        return (
            self.packets + self.packets_per_s * seconds,
            self.byte_count + self.bytes_per_s * seconds,
        )
