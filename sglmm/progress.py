"""Long work reports here. Nothing is shown unless a caller listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

type Listener = Callable[[str, int, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def reporter(task: str) -> Callable[[int, int | None], None]:
    """A function of (steps done, total if known) that any thread may call."""
    listener = _listener.get()
    return lambda done, total: listener(task, done, total) if listener else None
