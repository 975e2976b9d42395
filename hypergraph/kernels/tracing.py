"""Make the tape of a function, and hold it against Python at a few points."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arguments import Array
from . import audit
from .branches import trace_paths
from .definition import Definition
from .proxies import Recorder
from .reads import Path, Reads
from .routes import Sizes, count_inputs, places
from .stand_ins import stand_in
from .tape import Tape, Untraceable


class Trace(NamedTuple):
    """A tape, the positions of the results on it, and the reads that it rests on, if any."""

    tape: Tape
    results: list[int]
    reads: Reads | None = None


def trace(function: Definition, sizes: Sizes, samples: Array, varying: set[Path]) -> Trace:
    """Trace a function, or raise `Untraceable` with the reason.

    The numbers that it reads at the `varying` paths are left in memory, if it allows that.
    """
    snapshot = function.snapshot
    if snapshot.needs_python:
        raise Untraceable(snapshot.needs_python)
    if not snapshot.obstacle:
        if not snapshot.traceable and not function.freeze:
            raise Untraceable("it inspects, prints or loads values, or calls C")
        return _frozen(function, sizes, samples)
    try:
        if function.freeze:
            return _frozen(function, sizes, samples)
        return _followed(function, sizes, samples, Reads(varying))
    except Untraceable:
        if not function.freeze and not varying:
            raise
    traced = _followed(function, sizes, samples, Reads(set()))
    return traced._replace(reads=None) if function.freeze else traced


def _frozen(function: Definition, sizes: Sizes, samples: Array) -> Trace:
    snapshot = function.snapshot
    traced = _record(function, sizes, lambda _: snapshot.rebuild(library=stand_in))
    _audit(function, sizes, traced, samples, is_pure=snapshot.traceable and not snapshot.obstacle)
    return traced


def _followed(function: Definition, sizes: Sizes, samples: Array, reads: Reads) -> Trace:
    traced = _record(function, sizes, lambda tape: Recorder(tape, reads).root(function.original))
    _audit(function, sizes, traced, samples, is_pure=True)
    if reads.changed():
        raise Untraceable("it reads values that change by themselves")
    return traced._replace(reads=reads)


def _record(function: Definition, sizes: Sizes, copy: Callable[[Tape], Any]) -> Trace:
    tape = Tape()
    inputs = np.array(tape.inputs(count_inputs(sizes)))

    def run() -> Any:
        # Each path gets its own arguments, since the function may overwrite them.
        flat = inputs.copy()
        return traceable(*[flat[place] for place in places(sizes)])

    try:
        traceable = copy(tape)
        with np.errstate(all="ignore"):
            results = trace_paths(tape, run)
    except Untraceable as refusal:
        raise Untraceable(tape.refusal or str(refusal)) from None
    except Exception as error:
        reason = tape.refusal or f"tracing it raised {type(error).__name__}: {error}"
        raise Untraceable(reason) from None
    if tape.refusal or not results or function.outputs not in (None, len(results)):
        raise Untraceable(tape.refusal or "it returns the wrong number of values")
    return Trace(tape, results)


def _audit(function: Definition, sizes: Sizes, traced: Trace, points: Array, is_pure: bool) -> None:
    nodes = traced.tape.nodes
    # A function that is traced throughout and has no effects can be tried anywhere.
    if is_pure and not any(node[0] == "call" for node in nodes):
        points = np.vstack([points, audit.probes(count_inputs(sizes))])
    expected = audit.in_python(function, sizes, points, len(traced.results))
    copies = audit.disturbed(nodes, traced.results, points)
    # Where Python fails the points may lie outside the function's domain, which proves nothing.
    if (audit.differences(copies, expected) & np.isfinite(expected)).any():
        raise Untraceable("its trace gives other values than it does in Python")
