"""Learning from JAX when it compiles. If it renames the event, nothing is reported."""

import contextlib
import threading
from collections.abc import Callable, Iterator

import jax

_COMPILATION = "/jax/core/compile/backend_compile_duration"


def after_every_compilation(callback: Callable[[float], None]) -> None:
    """From now on, calls `callback` with the seconds that each compilation in the process took."""

    def ended(event: str, duration_secs: float, **_: str | int) -> None:
        if event == _COMPILATION:
            callback(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(ended)


@contextlib.contextmanager
def around_compilations(enter: Callable[[], contextlib.AbstractContextManager]) -> Iterator[None]:
    """Within the block, each compilation by this thread takes place inside `enter()`."""
    thread, entered = threading.get_ident(), contextlib.ExitStack()

    def began(event: str, value: float, **_: str | int) -> None:
        if event == _COMPILATION and threading.get_ident() == thread:
            entered.enter_context(enter())

    def ended(event: str, duration_secs: float, **_: str | int) -> None:
        if event == _COMPILATION and threading.get_ident() == thread:
            entered.close()

    jax.monitoring.register_scalar_listener(began)
    jax.monitoring.register_event_duration_secs_listener(ended)
    try:
        with entered:
            yield
    finally:
        jax.monitoring.unregister_scalar_listener(began)
        jax.monitoring.unregister_event_duration_listener(ended)
