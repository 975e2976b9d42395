"""Python's performance counter, read from compiled code without the GIL."""

import ctypes

import numpy as np

from ..hypergraph.native import Address, Ints, Struct, call, compiled

# The function of Python 3.13 and later writes the time through a pointer; the older one returns it.
_WRITES = hasattr(ctypes.pythonapi, "PyTime_PerfCounterRaw")
_COUNTER = getattr(
    ctypes.pythonapi, "PyTime_PerfCounterRaw" if _WRITES else "_PyTime_GetPerfCounter"
)


class Clock(Struct):
    """The address of the counter."""

    counter: Address
    writes: int
    reading: Ints

    def __init__(self) -> None:
        super().__init__()
        self.counter = ctypes.cast(_COUNTER, ctypes.c_void_p).value or 0
        self.writes = _WRITES
        self.reading = np.zeros(1, dtype=np.int64)


@compiled
def now(clock: Clock) -> float:
    """Return what `time.perf_counter` would."""
    returned = call(clock.counter, (clock.reading,))
    return 1e-9 * (clock.reading[0] if clock.writes else returned)
