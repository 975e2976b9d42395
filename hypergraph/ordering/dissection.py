"""Nested dissection, by METIS (Karypis and Kumar, 1998)."""

from importlib.util import find_spec

import numpy as np

from ..native import Ints


def can_dissect() -> bool:
    """Whether pymetis is installed: it is required only on the systems that it has wheels for."""
    return find_spec("pymetis") is not None


def nested_dissection(start: Ints, neighbours: Ints, weight: Ints) -> Ints:
    """Order a symmetric graph that has no loops and no repeated links.

    Node k stands for `weight[k]` unknowns.
    """
    import pymetis

    if not start[-1]:
        return np.arange(len(weight), dtype=np.int64)
    index = pymetis.zero_copy_dtype()
    graph = pymetis.CSRAdjacency(start.astype(index), neighbours[: start[-1]].astype(index))
    order, _ = pymetis.nested_dissection(graph, vweights=weight.astype(index))
    return np.array(order, dtype=np.int64)
