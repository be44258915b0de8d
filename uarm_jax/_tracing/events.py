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
    """Within the block, `enter()` is entered for as long as any thread compiles."""
    compiling: set[int] = set()
    lock, entered = threading.Lock(), contextlib.ExitStack()

    def began(event: str, value: float, **_: str | int) -> None:
        if event == _COMPILATION:
            with lock:
                if not compiling:
                    entered.enter_context(enter())
                compiling.add(threading.get_ident())

    def ended(event: str, duration_secs: float, **_: str | int) -> None:
        if event == _COMPILATION:
            with lock:
                compiling.discard(threading.get_ident())
                if not compiling:
                    entered.close()

    jax.monitoring.register_scalar_listener(began)
    jax.monitoring.register_event_duration_secs_listener(ended)
    try:
        with entered:
            yield
    finally:
        jax.monitoring.unregister_scalar_listener(began)
        jax.monitoring.unregister_event_duration_listener(ended)
