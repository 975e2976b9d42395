"""The memory of a factorisation."""

from ...hypergraph.assembly.structs import Arrays
from ...hypergraph.native import Address, Flags, Floats, Ints, Struct

REGULAR, WRONG_INERTIA, SINGULAR = range(3)
# The tasks of the compiled code for wide fronts.
FACTORIZE, SUBSTITUTE = range(2)
# Those of the code for implicit fronts, which is given ``3 * front + task``.
MAKE_EXPLICIT, SOLVE_ROWS, SOLVE_MULTIPLIERS = range(3)
# What lies at a position: a lone variable, a row, or a variable whose row comes next.
VARIABLE, ROW, PAIR = range(3)


class Fronts(Struct):
    """A tree of dense fronts, cut down to the nodes that are switched on.

    A front has `own` positions and a `boundary`. Its panel in `Factor.values` has a column per
    own position and a row for each of both. What it adds to its boundary is its update, a square
    matrix that waits on a stack for the parent. See `riccati` for the panel of a Riccati front.
    """

    # As analysed; see `Tree`.
    count: int
    nodes: int
    all_first: Ints
    all_start: Ints
    all_rows: Ints
    all_kinds: Ints
    reach: Ints
    is_implicit: Flags
    implicit: Address  # the address of the compiled code for such fronts, if there are any
    parent: Ints  # or -1
    child: Ints
    sibling: Ints
    stack_of: Ints  # 0 or 1, never that of the parent

    # As bound.
    position: Ints  # of each analysed position
    kind: Ints
    front_of: Ints
    first: Ints
    start: Ints
    rows: Ints
    own: Ints
    boundary: Ints
    height: Ints  # of the panel
    coupled: Ints  # the last so many of the boundary touch a Riccati front's variables; or -1
    relative: Ints  # for each of `rows`, its row in the parent's panel
    split: Ints  # how many of the boundary the parent owns
    hint: Ints  # where the last search of the boundary ended
    panel_at: Ints
    spare_at: Ints
    update_at: Ints
    stack_size: int
    most_entries: int

    # Of the last factorisation.
    is_expanded: Flags  # a Riccati front that was factorised as a general one, in `spare`
    spare: Floats
    swaps: Ints  # the pivots of the LU factorisations of implicit fronts
    stack: Floats
    scratch: Floats
    surplus: int  # of negative eigenvalues


class Factor(Struct):
    """The pattern, the slots of the program's triplets in it, and the numbers."""

    p: Arrays
    diagonal: Floats  # added to the Hessian, and then the diagonal of the rows
    row_floor: float
    variable_floor: float

    # By position in the graph, so that they outlast a change of layout.
    component_place: Ints
    row_place: Ints
    places: int  # -1 before an analysis
    live: Flags
    place: Ints  # of each column and then each row of the program

    # Where the numbers go in `values`, of which `size` are in use.
    diagonal_slot: Ints
    jacobian_slot: Ints
    hessian_slot: Ints
    size: int
    values: Floats
    inverse: Floats
    work: Floats
    residual: Floats

    # If the elimination was stable, a solution x leaves a residual of about `error * x`, by place.
    is_stable: int
    error: Floats

    # Wide fronts: the address of their compiled code, or 0.
    wide: Address
    fronts: Fronts

    # Narrow fronts; see `narrow`.
    pivots: int
    start: Ints
    rows: Ints
    target_start: Ints
    targets: Ints  # the place in `values` of each update that each pivot makes
    in_use: int
    used_pivots: Ints
