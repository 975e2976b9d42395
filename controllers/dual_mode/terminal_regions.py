"""The LQR's law and region for each target, designed at once or a little at each step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.errors import ModelError
from .invariance import Designer, TerminalRegion
from .lqr import Lqr, NoLqrError, fingerprint, remember

# A target that moves by more than this level of the region counts as a new one.
_NEW_TARGET = 0.25


class TerminalRegions:
    """Designs regions within an MPC's bounds, and remembers them. `given` is a fixed matrix S."""

    def __init__(self, mpc: Any, lqr: Lqr, given: Array | None) -> None:
        self._mpc, self._lqr, self._given = mpc, lqr, given
        self._designer = Designer(lqr.plant)
        self._known: dict[bytes, TerminalRegion | None] = {}
        self._latest: TerminalRegion | None = None
        self._pending: tuple[Array, Iterator[TerminalRegion | None]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Designing again is what compiles the copy's functions ahead of its steps.
        return {**vars(self), "_known": {}, "_pending": None}

    @property
    def targets(self) -> list[Array]:
        """The targets whose regions are known."""
        return [region.law.x_f for region in self._known.values() if region]

    def finished(self, x_f: Array) -> TerminalRegion:
        """Return a target's region, however long its design takes."""
        region = self.at(x_f, math.inf)
        if region is None:
            raise NoLqrError(f"no LQR holds {x_f.tolist()}, so that it has no region")
        return region

    def at(self, x_f: Array, pause: float) -> TerminalRegion | None:
        """Return a target's region, unless `perf_counter` passes `pause` during its design.

        The next call then goes on with it. Meanwhile the last region stands in if it is near.
        A target that no LQR can hold has no region either, if the MPC can rest there by itself.
        """
        key = self._key(x_f)
        if key in self._known:
            self._latest = self._known[key]
            return self._latest
        pending, self._pending = self._pending, None
        # Under a drifting target, a design that always began anew would never end.
        if pending is None or pause == math.inf or not self._is_near(pending[0], x_f):
            pending = x_f, self._design(x_f, key)
        try:
            for region in pending[1]:
                if region is not None:
                    self._latest = region
                    return region
                if perf_counter() > pause:
                    break
        except NoLqrError as error:
            if getattr(self._mpc, "tolerance", None) is None:
                raise NoLqrError(
                    f"{error}. TimeOptimalMPC(problem, tolerance=...) rests near such a target"
                ) from None
            remember(self._known, self._key(pending[0]), None)
            return None
        self._pending = pending
        return self._latest if self._latest and self.serves(self._latest, x_f) else None

    def serves(self, region: TerminalRegion, x_f: Array) -> bool:
        """Tell whether a target is the region's own, or that one moved a little."""
        return x_f is region.law.x_f or self.level(region, region.law.x_f, x_f) <= _NEW_TARGET

    def _is_near(self, one: Array, other: Array) -> bool:
        return self._latest is not None and self.level(self._latest, one, other) <= _NEW_TARGET

    def level(self, region: TerminalRegion, one: Array, other: Array) -> float:
        """Return the squared distance of two states, in radii of the region's surroundings."""
        move = region.law.tangent.offset(self._lqr.plant.difference(one, other))
        return float(move @ region.S @ move) / region.room

    def _key(self, x_f: Array) -> bytes:
        mpc = self._mpc
        return fingerprint(
            x_f, np.array(self._lqr.plant.version), *mpc.u_bounds, *mpc.x_bounds, *mpc.du_bounds
        )

    def _design(self, x_f: Array, key: bytes) -> Iterator[TerminalRegion | None]:
        """Yield None wherever the work can pause, and then the region."""
        mpc = self._mpc
        self._check_within(x_f, *mpc.x_bounds)
        for law in self._lqr._design(x_f, mpc.u_bounds):  # noqa: B007
            yield None
        assert law is not None
        if self._given is None:
            region = self._designer.region(law, mpc.x_bounds, mpc.du_bounds)
        else:
            region = TerminalRegion(law, law.tangent.restrict(self._given), 1.0)
        remember(self._known, key, region)
        yield region

    def _check_within(self, x_f: Array, lower: Array, upper: Array) -> None:
        plant = self._mpc.plant
        for index in np.flatnonzero((x_f < lower) | (x_f > upper)):
            if index not in plant.angles:  # Another turn of an angle may lie within.
                raise ModelError(
                    f"x_target breaks x_bounds: {plant.state_names[index]} = "
                    f"{x_f[index]:g} is outside [{lower[index]:g}, {upper[index]:g}]"
                )
