"""Turn the state of a controller in a pickle of version 2 into today's."""

from __future__ import annotations

from typing import Any

from .running import Saved

_DROPPED = (
    "_planner _redundancy _usual _steady _steady_phase _supervisor _u _dt _t _is_running _landing "
    "_watchdog _watched _is_stuck _without_reserve _resting _horizon _free _reference"
)


def converted(old: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a `Loop`. `migration` has given the old parts a `state` each."""
    supervisor = old["_supervisor"].state
    kept, timing = supervisor["memory"].state, supervisor["timing"].state
    memory = {"is_running": old["_is_running"], "t": old["_t"], "dt": old["_dt"]}
    memory |= {name: kept[name] for name in ("phase", "usual_dt", "is_compromised")}
    arrays = {"sizes": kept["scales"]}
    if old["_u"] is not None:
        memory["has_input"], arrays["last_input"] = 1, old["_u"]
    if len(supervisor["_target"]):
        arrays["last_target"] = supervisor["_target"]
    if "_schedule" in timing:
        schedule = timing["_schedule"].state
        memory |= {name: schedule[f"_{name}"] for name in ("credit", "borrowed")}
        memory |= {"N": schedule["N"], "is_cut": timing["_is_cut"]}
    saved = Saved(memory, {}, arrays)
    if kept["active"] is not None:
        memory["has_planned"] = 1
        saved = saved._replace(**kept["active"].state[1])
    new = {name: value for name, value in old.items() if name not in _DROPPED.split()}
    if "_resting" in old:
        new["_tolerance"] = old["_resting"] and old["_resting"].state["tolerance"]
    return new | {"_saved": saved._asdict()}
