"""Read the files that plans and runs write."""

from __future__ import annotations

import os

import numpy as np

from . import storage
from .continuous.plan import restore_mesh
from .problem.plan import KEPT_SHARES, SAVED_ROWS, Plan, SearchReport
from .problem.plan_arrays import restore_layouts, restore_solution
from .problem.problem import Ends
from .simulation.run import Run, restore_run


def load(path: str | os.PathLike[str]) -> Plan | Run:
    """Return the plan or the run that `save` wrote to a file. No code in the file is run.

    A loaded plan serves as a `guess`, and has all but its `plant` and `check`.

    Raises
    ------
    ModelError
        If the file is damaged, was not written by `save`, or is of a newer format.
    """
    return storage.restore(*storage.read(path))


def _restore_plan(arrays: storage.Contents) -> Plan:
    if "kinds" in arrays:
        coarse = {key[5:]: value for key, value in arrays.items() if key.startswith("grid_")}
        plan = restore_mesh(arrays, _restore_plan(storage.Contents(arrays.path, coarse)))
    else:
        plan = _restore_on_a_grid(arrays)
    names = (name for name in SAVED_ROWS if name in arrays)
    plan._saved_rows = {name: arrays.checked(name, "f", None, plan.N + 1) for name in names}
    return plan


def _restore_on_a_grid(arrays: storage.Contents) -> Plan:
    checked, plan = arrays.checked, Plan.__new__(Plan)
    states, inputs = (checked(f"{kind}_names", "U", None).tolist() for kind in ("state", "input"))
    counts = tuple(checked("counts", "i", None).tolist())
    time = checked("time", "f", sum(counts) + 1)
    plan.solution, plan.plant, plan._problem = restore_solution(arrays), None, None
    plan._first, plan._counts, plan._scales = 0, counts, ()
    plan._layouts = restore_layouts(arrays, len(counts))
    plan._ends = Ends(tuple(checked("ends", "f", len(counts) + 1, len(states))), float(time[0]))
    plan._names, plan._cost = (tuple(states), tuple(inputs)), float(checked("cost", "f"))
    plan._inner = checked("inner_states", "f", len(KEPT_SHARES), len(states), sum(counts))
    if "search" in arrays:
        plan.search = SearchReport(*checked("search", "i", 3).tolist())
    if "sizes" in arrays:
        plan._saved_sizes = tuple(checked("sizes", "i", len(counts)).tolist())
    plan._measure()
    plan._path()
    for name in ("states", "inputs"):
        if not np.array_equal(getattr(plan, name), arrays[name], equal_nan=True):
            raise ValueError(name)
    return plan


storage.READERS.update(plan=_restore_plan, run=restore_run)
