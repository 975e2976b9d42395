"""Keep an object usable when a call of its methods is cut short, by Ctrl-C or by a fork.

An object keeps two kinds of state. What it can rebuild, such as graphs, factors and a warm start,
is changed in `guarded` methods, and dropped if one of them does not finish. What it cannot rebuild
is replaced in one assignment, or changed inside `kernels.interrupts.uninterrupted`.
"""

from __future__ import annotations

import functools
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .errors import ModelError

Method = TypeVar("Method", bound=Callable[..., Any])


class _Guard:
    """An object's lock, and whether a guarded call is running or has been cut short."""

    def __init__(self, owner: object) -> None:
        self.lock = threading.RLock()
        self.is_running = False
        self.is_unfinished = False
        # Python drops a Ctrl-C that arrives in a callback, so this one runs no Python code.
        self._owner = weakref.ref(owner, functools.partial(_guards.pop, id(owner)))


# Guards are kept apart from their objects, so that no copy or pickle takes one along.
_guards: dict[int, _Guard] = {}


def _guard_of(owner: object) -> _Guard:
    return _guards.get(id(owner)) or _guards.setdefault(id(owner), _Guard(owner))


def lock_of(owner: object) -> threading.RLock:
    """Return the lock that an object's guarded methods hold. A forked child finds it free."""
    return _guard_of(owner).lock


def guarded(method: Method) -> Method:
    """Let one thread at a time run an object's methods, and call its `_recover` after a mishap.

    A mishap is any exception but a `ModelError`, or a fork while another thread is in the method.
    `_recover` drops what may be half changed, and must itself be safe to run again. Guarded methods
    may call each other. Each adds a frame, which the `stacklevel` of a warning has to count.
    """

    @functools.wraps(method)
    def call(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        guard = _guards.get(id(self)) or _guard_of(self)
        with guard.lock:
            if guard.is_running:
                return method(self, *args, **kwargs)
            try:
                guard.is_running = True
                if guard.is_unfinished:
                    self._recover()
                guard.is_unfinished = True
                result = method(self, *args, **kwargs)
                guard.is_unfinished = False
                return result
            except ModelError:
                guard.is_unfinished = False
                raise
            except BaseException:
                self._recover()
                guard.is_unfinished = False
                raise
            finally:
                guard.is_running = False

    return cast(Method, call)


def _free_locks() -> None:
    """Free the locks of the threads that a fork has left behind."""
    for guard in list(_guards.values()):
        if guard.lock.acquire(blocking=False):
            guard.lock.release()
        else:
            guard.lock = threading.RLock()
            guard.is_running = False


def hold_during_fork(lock: Any) -> None:
    """Make a fork wait for a lock, because a child could not repair what its holder changes."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_free_locks)
