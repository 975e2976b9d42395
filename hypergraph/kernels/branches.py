"""Trace every path through a function, and merge the results by selection."""

from __future__ import annotations

import dis
import math
from collections.abc import Callable
from typing import Any

from .primitives import Primitive
from .tape import MAX_NODES, Tape, flatten

# Compiled code evaluates all paths at every point. With more of them, or when they add more
# operations than this, numba's real branches are the quicker way.
MAX_PATHS = 64
_MAX_GROWTH = MAX_NODES // 10


def trace_paths(tape: Tape, run: Callable[[], Any]) -> list[int]:
    """Call `run` once per path, and return the positions of its results.

    They are NaN on a path where the function raises an exception of its own.
    """
    paths = _Paths(tape, run)
    tape.decide = paths.decide
    try:
        results = paths.explore({})
    finally:
        del tape.decide
    if results is None:
        raise paths.failures[0]
    if paths.count > 1 and any(source.tape is None for source in _called(tape)):
        # The branch may be what keeps that function from being called with bad arguments.
        raise tape.refuse("it branches, and calls a function that has no trace")
    return results


class _Paths:
    def __init__(self, tape: Tape, run: Callable[[], Any]) -> None:
        self._tape, self._run = tape, run
        self._choices: dict[int, bool] = {}
        self._room = math.inf
        self.count = 1
        self.failures: list[Exception] = []

    def decide(self, condition: int) -> bool:
        """Repeat the choice made for a condition, or take a new one to be true."""
        if condition not in self._choices:
            self.count += 1
            if self.count > MAX_PATHS or len(self._tape.nodes) > self._room:
                raise self._tape.refuse("it branches or loops on its arguments in too many ways")
            self._choices[condition] = True
        return self._choices[condition]

    def explore(self, given: dict[int, bool]) -> list[int] | None:
        """Return the merged results of all paths that begin with these choices."""
        self._choices = dict(given)
        results = self._follow()
        self._room = min(self._room, len(self._tape.nodes) + _MAX_GROWTH)
        choices = list(self._choices.items())
        while len(choices) > len(given):
            condition, _ = choices.pop()
            otherwise = self.explore(dict(choices) | {condition: False})
            results = self._merge(condition, results, otherwise)
        return results

    def _follow(self) -> list[int] | None:
        try:
            returned = flatten(self._run())
        except Exception as error:
            if self._tape.refusal or not _would_happen_with_floats(error):
                raise
            self.failures.append(error)
            return None
        return [self._tape.position(item) for item in returned]

    def _merge(
        self, condition: int, yes: list[int] | None, no: list[int] | None
    ) -> list[int] | None:
        tape = self._tape
        if yes is None and no is None:
            return None
        if yes is None or no is None:
            failed = [tape.position(math.nan)] * len(yes or no or ())
            yes, no = failed if yes is None else yes, failed if no is None else no
        if len(yes) != len(no):
            raise tape.refuse("its branches return different numbers of values")
        return [
            one if one == other else tape.record("where", condition, one, other).position
            for one, other in zip(yes, no, strict=True)
        ]


def _would_happen_with_floats(error: Exception) -> bool:
    """Tell the function's own failures from those that tracers cause in a library."""
    last: Any = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    frame = last.tb_frame
    if str(frame.f_globals.get("__name__")).startswith((__package__ or "", "numpy", "scipy")):
        return False
    if isinstance(error, UnboundLocalError):
        return True
    if isinstance(error, IndexError) and "out of" in str(error):
        return True
    return bool(frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"])


def _called(tape: Tape) -> list[Any]:
    """List the users' functions on a tape, which may not be safe to call on a path not taken."""
    called = (node[1] for node in tape.nodes if node[0] == "call")
    return [routine for routine in called if not isinstance(routine, Primitive)]
