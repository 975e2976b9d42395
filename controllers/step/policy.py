"""Which plan a step follows: the warm start if it works, or else the first fallback that does.

Each function returns the status, or `NOTHING` if the next one should have its turn.
"""

import math

from ...hypergraph.native import compiled, scalar_loops
from ...solvers.realtime.state import CONVERGED, STALLED, TIME
from .arguments import is_outside
from .attempts import (
    ON_BOUND,
    PROGRESS,
    first_dt,
    from_line,
    from_warm_start,
    is_spoiled,
    on_fewer_intervals,
    on_finer_grid,
    on_just_enough_ticks,
    recall,
    softened,
    with_fewest_steps,
    with_more_time,
    with_reserve,
)
from .guess import start_as_it_lies
from .schedule import follow_N, least_N
from .solving import ITERATIONS, is_late, keep, misses_implied, share_undone, solve_warm
from .stages import (
    CLOSELY,
    NEARBY,
    ON_PLAN,
    age_in,
    duration,
    duration_in,
    has_time_left,
    is_on_plan,
    present_leg,
    scales_of,
)
from .state import (
    DEADLINE,
    IS_FRESH,
    LONGER_HORIZON,
    MISSED,
    NEW_SEARCH,
    NO_PLAN,
    OPTIMAL,
    PREVIOUS_PLAN,
    SOFTENED,
    UNFINISHED,
    WANTS_ESCAPE,
    WANTS_SEARCH,
    Control,
)

NOTHING = -1
# A plan this many times as long as the rest of the last one may be a fault of the grid.
_DETOUR = 1.5
# An unfinished solve whose scaled constraints are missed by less than this is worth following.
_ROUGH = 0.01
# The fallbacks, in their order. A first plan begins with `_LINE`.
_WARM, _RESERVE, _LONGER, _MUCH_LONGER, _SOFTENED, _LINE, _LONG_LINE, _SOFT_LINE, _END = range(9)


@scalar_loops
def _accept(c: Control, status: int) -> int:
    """Follow the result of the last solve."""
    memory, plan = c.memory, c.plan
    keep(c, plan)
    if status == OPTIMAL and plan.outcome != CONVERGED:
        status = UNFINISHED
    if status in (OPTIMAL, UNFINISHED, NEW_SEARCH) and plan.gives_way:
        status = SOFTENED
    plan.status = SOFTENED if c.notes & MISSED else status
    if status != DEADLINE and (status == NEW_SEARCH or not c.had_plan or memory.is_prepared):
        c.notes |= IS_FRESH
        memory.usual_dt = max(memory.usual_dt, plan.dt if plan.tf > 1e-9 else 0.0)
        for phase in range(plan.first, c.leg_count):
            for i in range(c.states):
                scale = scales_of(c, plan)[phase * (c.states + c.inputs + 1) + i]
                c.sizes[i] = max(c.sizes[i], scale)
    memory.has_planned |= status != DEADLINE
    memory.is_compromised = memory.is_outdated = memory.is_prepared = 0
    follow_N(c, plan.N, status != OPTIMAL and status != UNFINISHED)
    return plan.status


@compiled
def _is_detour(c: Control) -> bool:
    """Tell whether the last solve's plan takes far longer than the rest of the one before."""
    phase, leg = c.memory.phase, present_leg(c)
    left = duration_in(c, c.plan, phase) - age_in(c, c.plan, phase)
    return duration(leg, c.values, leg.N) > _DETOUR * left


@compiled
def _rests_on_tick(c: Control) -> bool:
    return first_dt(c) <= present_leg(c).shortest * (1 + ON_BOUND)


@scalar_loops
def _last_plan_is_sooner(c: Control) -> bool:
    """Tell whether the rest of the last plan beats a new one that `N_min` draws out."""
    leg, plan = present_leg(c), c.plan
    is_drawn_out = c.settings.finishes != 0 and leg.N <= least_N(c) and _rests_on_tick(c)
    is_sooner = plan.tf - plan.age < duration(leg, c.values, leg.N) - 0.5 * leg.shortest
    return is_drawn_out and is_sooner and plan.status == OPTIMAL and is_on_plan(c, CLOSELY)


@scalar_loops
def _revised(c: Control, status: int) -> int:
    """Accept a plan of free duration, but mend a grid that is too coarse or too long for it."""
    memory, had_plan = c.memory, c.had_plan != 0 and not c.memory.is_prepared
    if had_plan and _last_plan_is_sooner(c):
        return OPTIMAL
    is_doubtful = not had_plan or _is_detour(c)
    was_cut, memory.is_cut = memory.is_cut, 0
    if not is_doubtful and was_cut and is_on_plan(c, ON_PLAN):
        memory.is_cut = 1
    if memory.is_cut or not (is_doubtful or _rests_on_tick(c)):
        return _accept(c, status)
    keep(c, c.found)
    if is_doubtful and had_plan:
        c.notes |= WANTS_ESCAPE
        if c.settings.margin and not is_late(c) and with_reserve(c) and not _is_detour(c):
            return _accept(c, OPTIMAL)
        # A small error that the intervals before a waypoint cannot mend is better left as it is.
        can_mend_later = memory.phase < c.leg_count - 1 or memory.N > least_N(c)
        if can_mend_later and is_on_plan(c, ON_PLAN):
            return PREVIOUS_PLAN
    if is_doubtful and on_finer_grid(c):
        return _accept(c, SOFTENED if c.is_soft else LONGER_HORIZON)
    is_on_tick = c.found.dt <= present_leg(c).shortest * (1 + ON_BOUND)
    if not (is_on_tick and on_just_enough_ticks(c)):
        recall(c, c.found)
    return _accept(c, status)


@scalar_loops
def _judge_implied(c: Control) -> None:
    """Fix the components again that a conserved quantity has freed, if they end far off."""
    if not c.memory.is_out_of_reach and not c.is_bounded:
        keep(c, c.found)
        c.frees_implied = 0
        if solve_warm(c):
            return
        c.frees_implied = c.memory.is_out_of_reach = 1
        recall(c, c.found)
    c.notes |= MISSED


@scalar_loops
def concluded(c: Control, status: int) -> int:
    """Follow the usable result of the last solve, or something better that it leads to."""
    if not c.is_soft and misses_implied(c):
        _judge_implied(c)
    if c.settings.has_free_time and not (c.is_soft or c.is_bounded):
        return _revised(c, status)
    return _accept(c, status)


@compiled
def fresh_status(c: Control) -> int:
    """Return the status of a plan that owes nothing to the last one."""
    if c.had_plan and not c.memory.is_prepared and c.settings.has_free_time:
        return NEW_SEARCH
    is_longer = c.settings.has_free_time != 0 and present_leg(c).N > present_leg(c).fresh_N
    return LONGER_HORIZON if is_longer else OPTIMAL


@scalar_loops
def _warm(c: Control) -> int:
    plan, settings = c.plan, c.settings
    # Limits that could not be kept a moment ago seldom can now, and finding that out is slow.
    is_hurried = c.is_bounded != 0 or not settings.arrives or plan.status == DEADLINE
    usable = from_warm_start(c, plan.gives_way != 0 and is_hurried)
    if usable and c.is_soft and not c.is_bounded:
        keep(c, c.found)
        if not c.found.gives_way:
            start_as_it_lies(c, c.found, c.found.N, False)
            if not solve_warm(c):
                recall(c, c.found)
    if settings.arrives and not settings.has_free_time and not c.is_soft:
        usable = with_fewest_steps(c)
    return concluded(c, OPTIMAL) if usable else NOTHING


@scalar_loops
def _soft(c: Control, usable: bool) -> int:
    """Accept a softened plan. One that gets little done is only a last resort."""
    if not usable:
        return NOTHING
    if c.settings.has_free_time and share_undone(c) >= PROGRESS and not c.is_bounded:
        keep(c, c.found)
        return NOTHING
    return _accept(c, OPTIMAL if c.is_bounded else SOFTENED)


@scalar_loops
def _try(c: Control, fallback: int) -> int:
    settings = c.settings
    may_stretch = settings.has_free_time != 0 and not c.is_bounded
    if fallback == _WARM:
        return _warm(c)
    if fallback == _RESERVE and settings.margin and not c.is_bounded:
        return concluded(c, OPTIMAL) if with_reserve(c) else NOTHING
    if fallback in (_LONGER, _MUCH_LONGER) and may_stretch:
        # No number of intervals brings back a state that is too far out for one.
        if is_outside(c, c.sizes) or not with_more_time(c, 1.25 if fallback == _LONGER else 2.5):
            return NOTHING
        keep(c, c.found)
        if not on_fewer_intervals(c):
            recall(c, c.found)
        return concluded(c, LONGER_HORIZON)
    if fallback == _SOFTENED and settings.can_soften:
        if settings.arrives and not c.is_bounded:
            return _soft(c, softened(c))
        return NOTHING if c.plan.gives_way else _soft(c, from_warm_start(c, True))
    if fallback == _LINE or (fallback == _LONG_LINE and may_stretch):
        is_soft = c.is_hurried != 0 and settings.can_soften != 0
        usable = from_line(c, 1.0 if fallback == _LINE else 3.0, is_soft)
        if settings.arrives and not settings.has_free_time and not is_soft:
            usable = with_fewest_steps(c)
        return concluded(c, fresh_status(c)) if usable else NOTHING
    if fallback == _SOFT_LINE and settings.can_soften and not (c.is_bounded or c.found.exists):
        return _soft(c, from_line(c, 1.0, True))
    return NOTHING


@scalar_loops
def _out_of_time(c: Control, fallback: int) -> int:
    """Follow the iterate at which the deadline came, so that the next step goes on from it."""
    memory = c.memory
    memory.spent += c.iterations + 1
    if c.settings.arrives and is_on_plan(c, ON_PLAN) and not memory.is_compromised:
        return PREVIOUS_PLAN
    # A start that has had its share of iterations gives way to the next fallback.
    memory.fallback = fallback
    if c.settings.arrives and memory.spent > ITERATIONS and c.s.infeasibility > _ROUGH:
        memory.fallback, memory.spent = -1 - fallback, 0
    return _accept(c, DEADLINE)


@scalar_loops
def _keep_if_best(c: Control) -> None:
    """Keep the point at which a solver has given up, as it does on a kink, as a last resort."""
    found, most = c.found, _ROUGH if c.settings.arrives else math.inf
    if found.exists:
        most = 0.0 if found.outcome == CONVERGED else found.infeasibility
    if c.s.infeasibility < most and c.s.cost < math.inf:
        keep(c, found)


@scalar_loops
def _last_resort(c: Control) -> int:
    """Return the best that is at hand when no attempt has succeeded."""
    found, memory = c.found, c.memory
    if c.settings.arrives and is_on_plan(c, ON_PLAN) and not memory.is_compromised:
        return PREVIOUS_PLAN
    if found.exists:
        recall(c, found)
        status = _accept(c, SOFTENED if found.is_soft else OPTIMAL)
        memory.is_compromised = found.is_soft
        return status
    if has_time_left(c) and is_on_plan(c, NEARBY):
        return PREVIOUS_PLAN
    c.plan.exists = 0
    return DEADLINE if is_late(c) else NO_PLAN


@scalar_loops
def choose(c: Control) -> int:
    """Leave the plan to follow in `plan`, and return the status."""
    memory, plan = c.memory, c.plan
    if plan.exists and is_spoiled(c):
        plan.exists = c.had_plan = 0
        for i in range(c.states):
            c.sizes[i] = 0.0
    first = _WARM if plan.exists else _LINE
    resumed = memory.fallback if plan.exists and plan.status == DEADLINE else _WARM
    if resumed < 0:
        first = -resumed % _END
    elif plan.status != DEADLINE:
        memory.spent = 0
    if not plan.exists:
        c.notes |= WANTS_ESCAPE | (WANTS_SEARCH if c.settings.searches else 0)
    for fallback in range(first, _END):
        c.outcome = NOTHING
        status = _try(c, fallback)
        if status != NOTHING:
            return status
        stands = fallback == _WARM and resumed > 0
        if c.outcome == TIME and c.s.cost < math.inf:
            return _out_of_time(c, resumed if stands else fallback)
        if c.outcome == STALLED:
            _keep_if_best(c)
        if fallback == _RESERVE and c.settings.has_free_time and is_on_plan(c, ON_PLAN):
            return PREVIOUS_PLAN
        c.notes |= WANTS_ESCAPE | (WANTS_SEARCH if fallback >= _SOFTENED else 0)
        if c.is_aborted:
            break
    return _last_resort(c)
