"""Watching what JAX compiles."""

import contextlib

import jax.monitoring

_watchers = []


def _record(event, duration, fun_name="", **_):
    if event == "/jax/core/compile/backend_compile_duration":
        for names in _watchers:
            names.append(fun_name)


jax.monitoring.register_event_duration_secs_listener(_record)


@contextlib.contextmanager
def compilations():
    """A list that fills with the names of the programs compiled inside the block."""
    _watchers.append(names := [])
    try:
        yield names
    finally:
        _watchers.pop()
