"""Follow a change of windows or of fixed components, without Python."""

from ...hypergraph.assembly.layout import DONE
from ...hypergraph.native import Address, Struct, call, compiled
from ..kkt.factor import Factor


class Binder(Struct):
    """The code that lays a program out and binds it to a factor, and the factor's capacity."""

    lay_out: Address
    bind: Address
    # The lengths of the factor's arrays, which only Python can enlarge.
    values: int
    spare: int
    stack: int
    scratch: int


@compiled
def follow_layout(b: Binder, f: Factor) -> bool:
    """Lay out and bind, and tell whether the analysed pattern and its memory suffice."""
    if call(b.lay_out, (f.p, 0)) != DONE or not call(b.bind, (f, 0)):
        return False
    if not f.wide:
        return True
    t = f.fronts
    has_panels = f.size <= b.values and t.spare_at[t.count] <= b.spare
    return has_panels and t.stack_size <= b.stack and t.most_entries <= b.scratch
