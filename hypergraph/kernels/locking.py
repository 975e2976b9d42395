"""The one lock under which functions are traced and compiled."""

from numba.core.compiler_lock import global_compiler_lock

from ..guard import hold_during_fork

# It is numba's own, which is re-entrant. A second lock could be taken in either order with it.
COMPILING = global_compiler_lock
hold_during_fork(COMPILING)
