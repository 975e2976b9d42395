"""Carry Ctrl-C across compiled code, where an exception from a callback would be lost."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator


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
    """Defer Ctrl-C inside the block, and raise it, or any deferred exception, at the end.

    Compiled code that makes no Python `callbacks` needs no guard, and then none is set up.
    """
    return _guard() if callbacks else _UNGUARDED


_UNGUARDED = contextlib.nullcontext()


@contextlib.contextmanager
def _guard() -> Iterator[None]:
    guard = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if guard:
        signal.signal(signal.SIGINT, lambda *_: defer(KeyboardInterrupt()))
    try:
        yield
    finally:
        if guard:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        pending, _state.pending = _state.pending, None
        if pending is not None:
            raise pending
