"""How many cores there are to work with."""

from __future__ import annotations


def usable_cores() -> int:
    """Return how many cores this process may use, within a container's quota."""
    import loky

    return int(loky.cpu_count())
