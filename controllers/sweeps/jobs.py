"""The worker's half of a sweep: run cases on a private copy of a problem or a controller.

Everything crosses as bytes, in a serial sweep too. So any executor can carry lambdas, and a case
sees the same objects wherever it runs.
"""

from __future__ import annotations

import contextlib
import copy
import inspect
import io
import os
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cloudpickle
import numpy as np

from ...hypergraph import Function, ModelError
from ...hypergraph.arguments import as_choice
from ...hypergraph.kernels.snapshot import Snapshot
from ...plants import Plant
from ..planning.race import limit_threads
from ..planning.solvable import Solvable
from ..problem.plan import Plan
from ..simulation.loop import simulate
from ..simulation.run import Run

# A forked child shares this and another machine may share the process id, but none shares both.
_INTERPRETER = uuid.uuid4().hex
_kept = threading.local()


class Job:
    """Runs chunks of pickled cases. Each thread that it reaches unpickles the subjects once."""

    def __init__(self, kind: type[Solving | Simulating], **subjects: Any) -> None:
        self._kind, self._key, self._home = kind, uuid.uuid4().hex, (_INTERPRETER, os.getpid())
        # One by one, so that a true plant is a copy apart from the model even if both are one.
        self._subjects = [pack(subject, name) for name, subject in subjects.items()]

    def __call__(self, cases: list[bytes]) -> list[bytes]:
        """Return the pickled result or error of each case."""
        return [self._outcome(case) for case in cases]

    def _outcome(self, case: bytes) -> bytes:
        try:
            return cloudpickle.dumps(self._runner().run(dict(pickle.loads(case))))
        except Exception as error:
            return _pack_error(error)

    def _runner(self) -> Solving | Simulating:
        if getattr(_kept, "key", None) != self._key:
            if self._home != (_INTERPRETER, os.getpid()):
                limit_threads(1)
            _kept.runner, _kept.key = self._kind(*map(pickle.loads, self._subjects)), self._key
        return _kept.runner


class _Pickler(cloudpickle.Pickler):
    """Sends a plant's function with the present values of its globals.

    A worker that imported the function instead would miss what was assigned since the import.
    """

    def reducer_override(self, item: Any) -> Any:
        if not isinstance(item, Plant) or (snapshot := Snapshot(item.function)).obstacle:
            return super().reducer_override(item)
        twin = item.with_params(None)
        # A snapshot's arrays are read-only, and protocol 4 forgets that.
        vars(twin)["function"] = pickle.loads(cloudpickle.dumps(snapshot.rebuild(), protocol=4))
        return twin.__reduce_ex__(pickle.HIGHEST_PROTOCOL)


def pack(item: Any, name: str) -> bytes:
    """Pickle what a worker needs, or say which argument cannot travel."""
    packed = io.BytesIO()
    try:
        _Pickler(packed).dump(item)
    except Exception as error:
        raise ModelError(f"{name} cannot be pickled, which a sweep needs: {error}") from error
    return packed.getvalue()


@contextlib.contextmanager
def classes_restored() -> Iterator[None]:
    """Undo what unpickling does to the classes of a script or a notebook.

    cloudpickle overwrites their methods with copies, which see no later change of a global.
    """
    pickled = getattr(cloudpickle.cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_CLASS", ())
    before = [(kind, dict(vars(kind))) for kind in list(pickled) if isinstance(kind, type)]
    try:
        yield
    finally:
        for kind, members in before:
            for name, member in members.items():
                if vars(kind).get(name) is not member:
                    setattr(kind, name, member)


def _pack_error(error: Exception) -> bytes:
    try:
        packed = cloudpickle.dumps(error)
        pickle.loads(packed)
    except Exception:
        return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return packed


class _Settings:
    """The values that a case may change. What it does not name goes back to the original."""

    def __init__(self, plants: list[Plant], problems: list[Any], key: str = "params") -> None:
        self._key = key
        self._plants = [(p, p.params.copy()) for p in dict.fromkeys(plants) if p.params is not None]
        self._parameters = [(p, _own_copy(p.value)) for one in problems for p in one._parameters]

    def apply(self, params: Any, parameters: Any) -> None:
        if params is not None and not self._plants:
            raise ModelError(f"{self._key} is given, but the plant was made without params")
        for plant, original in self._plants:
            plant.params = original if params is None else params
        parameters = {} if parameters is None else parameters
        if not isinstance(parameters, Mapping):
            raise ModelError(f"parameters must be a dict of names and values, not {parameters!r}")
        known = [parameter.name for parameter, _ in self._parameters]
        for name in parameters:
            if name not in known:
                raise ModelError(f"there is no parameter {name!r}; the problem has {known}")
        for parameter, original in self._parameters:
            parameter.value = parameters.get(parameter.name, original)


def _own_copy(value: Any) -> Any:
    return value if callable(value) else np.copy(value)


def _keys(function: Callable[..., Any], *left_out: str) -> dict[str, bool]:
    """Return a function's arguments, and whether each is required."""
    arguments = inspect.signature(function).parameters.values()
    return {
        item.name: item.default is item.empty for item in arguments if item.name not in left_out
    }


def _check_keys(case: dict[str, Any], keys: dict[str, bool], *more: str) -> None:
    for key in case:
        as_choice(key, "each key of a case", (*keys, *more))
    if missing := [key for key, required in keys.items() if required and key not in case]:
        raise ModelError(f"the case lacks {' and '.join(missing)}")


class Solving:
    """Solves the cases of one problem."""

    def __init__(self, problem: Solvable) -> None:
        self._problem, self._keys = problem, _keys(problem.solve, "check", "progress")
        self._settings = _Settings(
            [part.plant for part in getattr(problem, "problems", [problem])], [problem]
        )

    def run(self, case: dict[str, Any]) -> Plan:
        """Return the plan without its problem, which may be large and which the caller has."""
        _check_keys(case, self._keys, "params", "parameters")
        self._settings.apply(case.pop("params", None), case.pop("parameters", None))
        plan = self._problem.solve(**case, progress=False)
        plan.plant = plan._problem = None
        return plan


class Simulating:
    """Simulates the cases of one plant and controller."""

    def __init__(self, plant: Plant, controller: Any) -> None:
        copies: dict[int, Any] = {}
        self._plant, self._controller = plant, copy.deepcopy(controller, copies)
        self._keys = _keys(simulate, "plant", "controller", "progress")
        # These hold the compiled code and remember no case, so all cases can share them.
        self._shared = [x for x in copies.values() if isinstance(x, Solvable | Plant | Function)]
        self._truth = _Settings([plant], [])
        self._model = _Settings(
            [item for item in self._shared if isinstance(item, Plant)],
            [item for item in self._shared if isinstance(item, Solvable)],
            "model_params",
        )

    def run(self, case: dict[str, Any]) -> Run:
        """Return the run of a new controller, since a reset one may keep what it has learnt."""
        _check_keys(case, self._keys, "params", "model_params", "parameters")
        self._truth.apply(case.pop("params", None), None)
        self._model.apply(case.pop("model_params", None), case.pop("parameters", None))
        controller = copy.deepcopy(self._controller, {id(item): item for item in self._shared})
        return simulate(self._plant, controller, **case, progress=False)
