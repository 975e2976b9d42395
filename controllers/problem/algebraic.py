"""Terms that read the algebraic states, which are functions of a stage's other vertices."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph import EdgeType, Function, ModelError, inequality
from ...plants import Plant
from ...plants.plant import root_of, sample_arguments
from .bounds import as_named_bounds
from .phase import finite_limits
from .terms import Term, stage


def without_z(term: Term, plant: Plant) -> Term:
    """Return a term that works `stage.z` out from the time, the state, the input and the params."""
    if stage.z not in term.arguments:
        return term
    root, sample, first = root_of(plant, term.name), sample_arguments(plant)[0], plant.time_varying
    sources = [*[stage.t] * first, stage.x, stage.u, *[stage.params] * (plant.params is not None)]
    read = [item for item in sources if item is not stage.u or root.reads(sample, first + 1)]
    arguments = tuple(dict.fromkeys([*(a for a in term.arguments if a is not stage.z), *read]))
    own = tuple(None if item is stage.z else arguments.index(item) for item in term.arguments)
    given = tuple(arguments.index(item) if item in read else None for item in sources)
    function, idle = term.edge_type.function, np.zeros(plant.n_inputs)

    def with_z(*values: Any) -> Any:
        z = root(*[idle if k is None else values[k] for k in given])
        return function(*[z if k is None else values[k] for k in own])

    return replace(term, edge_type=around(term.edge_type, with_z), arguments=arguments)


def around(kind: EdgeType, function: Any) -> EdgeType:
    """Return an edge type of the same kind and loss, for a function that calls the given one's."""
    inner = Function(function, freeze=True, name=kind.name)
    return replace(kind, function=inner, jacobian=None, linear=False)


def limit_terms(z_bounds: Any, plant: Plant) -> tuple[Term, ...]:
    """Return the terms that hold the algebraic states within their bounds, at every node."""
    if z_bounds is None:
        return ()
    if not plant.algebraic_names:
        raise ModelError(f"z_bounds is given, but {plant.name!r} has no algebraic states")
    limits = finite_limits(as_named_bounds(z_bounds, "z_bounds", plant.algebraic_names))
    if not limits:
        return ()
    kind = inequality(
        lambda z: [sign * (z[i] - limit) for i, sign, limit in limits], name="z_bounds"
    )
    term = without_z(Term(kind.frozen(), (stage.z,), "z_bounds"), plant)
    return (term,) if term.is_state_constraint else (term, replace(term, terminal=True))
