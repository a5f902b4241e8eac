"""Systems and events whose solutions are known."""

import jax.numpy as jnp
import numpy as np

import jaxgauss as jg

OSCILLATOR = jg.PoissonSystem.from_second_order([1.0], [1.0])
# Both kinds of steps. These fixed ones are exact for a ball, and good to 1e-10 for the oscillator.
STEPS = {"adaptive": {}, "fixed": {"dt": 0.3, "order": 8}}


def ball(gravity=2.0):
    """From rest at a height of 1, it lands at t = 1 with a speed of 2."""
    return jg.PoissonSystem.from_second_order([1.0], V=lambda q: gravity * q[0])


def bounce(restitution, floor=0.0, **options):
    def reset(t, y):
        return y * jnp.array([1, -restitution], y.dtype)

    return jg.Event(lambda t, y: y[0] - floor, reset=reset, **options)


def landings(restitution, count):
    return 2 * np.cumsum(restitution ** np.arange(count)) - 1


def flight(restitution, ts):
    """The states of the ball. At a landing, that before it."""
    times = np.append(-1, landings(restitution, 200))
    k = np.searchsorted(times, ts) - 1
    speed, since = 2 * restitution**k, ts - times[k]
    return np.stack([speed * since - since**2, speed - 2 * since], axis=-1)


def henon_heiles(coupling=1.0):
    def potential(q):
        return q @ q / 2 + coupling * (q[0] ** 2 * q[1] - q[1] ** 3 / 3)

    return jg.PoissonSystem.from_second_order([1.0, 1.0], V=potential)


def found(occurrences):
    """The times and the states, without their padding."""
    count = int(occurrences.count)
    assert np.isnan(occurrences.ts[count:]).all() and np.isnan(occurrences.ys[count:]).all()
    return np.asarray(occurrences.ts[:count]), np.asarray(occurrences.ys[:count])


def imbalance(solution):
    defect = solution.energy - solution.energy[..., :1] - solution.supplied + solution.dissipated
    return np.nanmax(np.abs(defect)) / np.nanmax(np.abs(solution.energy))
