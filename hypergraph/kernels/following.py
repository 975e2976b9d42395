"""Notice cheaply when one of several routines has been rebuilt, or needs to be."""

from __future__ import annotations

from collections.abc import Iterable

from .routine import Routine


class Follower:
    """Watches routines for the code that has worked something out from them.

    Making one brings them up to date.
    """

    def __init__(self, routines: Iterable[Routine]) -> None:
        self._rebuilds = -1
        self._versions = [(routine, routine.follow()) for routine in routines]
        self._live = [routine for routine, _ in self._versions if routine.is_live]

    def changed(self) -> bool:
        """Bring the routines up to date, and tell whether any differs from what it was at first."""
        for routine in self._live:
            routine.follow()
        rebuilds = Routine.rebuilds
        if rebuilds == self._rebuilds:
            return False
        if any(routine.follow() != version for routine, version in self._versions):
            return True
        self._rebuilds = rebuilds
        return False
