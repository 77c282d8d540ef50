"""A check that a block of code compiles nothing, not even one eager operation."""

import contextlib

import jax


@contextlib.contextmanager
def no_compiling():
    compiled = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled
