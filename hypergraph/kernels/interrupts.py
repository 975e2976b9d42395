"""Hold Ctrl-C back where an exception would be lost, or would leave a change half made."""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]  # `signal` takes ten times as long, for its enums.
import contextlib
import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

Handler = Callable[[int, Any], Any]
_sigaction = ctypes.PyDLL(None).sigaction if os.name == "posix" else None
# Room for a struct sigaction on any system.
_Action = ctypes.c_int64 * 32


class _State(threading.local):
    pending: BaseException | None = None


_state = _State()


def defer(exception: BaseException) -> None:
    """Keep an exception until the enclosing `interruptible` block ends."""
    _state.pending = _state.pending or exception


def interrupted() -> bool:
    """Tell whether an exception is waiting, so that work should stop."""
    return _state.pending is not None


def interruptible(callbacks: bool = True) -> contextlib.AbstractContextManager[None]:
    """Defer what Ctrl-C raises inside the block, and raise any deferred exception at its end.

    Compiled code that makes no Python `callbacks` needs no guard, and then none is set up.
    """
    return _deferring() if callbacks else _UNGUARDED


_UNGUARDED = contextlib.nullcontext()


@contextlib.contextmanager
def _deferring() -> Iterator[None]:
    handler = _handler()

    def deferring(number: int, frame: Any) -> None:
        try:
            handler(number, frame)  # type: ignore[misc]
        except BaseException as exception:
            defer(exception)

    try:
        if handler:
            _install(deferring)
        yield
    finally:
        try:
            if handler:
                _install(handler)
        finally:
            pending, _state.pending = _state.pending, None
        if pending is not None:
            raise pending


class uninterrupted:
    """A block that Ctrl-C waits for, since it changes what cannot be rebuilt. It should be short.

    A second Ctrl-C does not wait, so that a user's endless function can still be stopped.
    """

    def __enter__(self) -> None:
        self._is_waiting = False
        self._handler = None if _is_held() else _handler()
        if self._handler:
            _install(self)

    def __call__(self, number: int, frame: Any) -> None:
        """Stand in for the program's handler."""
        self._is_waiting = not self._is_waiting
        if not self._is_waiting:
            self._handler(number, frame)  # type: ignore[misc]

    def __exit__(self, *exception: object) -> None:
        if self._handler:
            _install(self._handler)
            if self._is_waiting:
                self._handler(_signal.SIGINT, None)


def _is_held() -> bool:
    return type(_signal.getsignal(_signal.SIGINT)) is uninterrupted


def _handler() -> Handler | None:
    """Return the Python function that Ctrl-C would run in this thread, if there is one."""
    handler = _signal.getsignal(_signal.SIGINT)
    is_main = threading.get_ident() == threading.main_thread().ident
    return handler if is_main and callable(handler) else None


def _install(handler: Handler) -> None:
    """Exchange Python's handler, but keep one that a C library such as ROS has put before it."""
    if _sigaction is None:
        _signal.signal(_signal.SIGINT, handler)
        return
    action = _Action()
    _sigaction(_signal.SIGINT, None, action)
    try:
        _signal.signal(_signal.SIGINT, handler)
    finally:
        _sigaction(_signal.SIGINT, action, None)
