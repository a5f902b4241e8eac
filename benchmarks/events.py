"""A Poincaré section of many orbits, against the same solve without events and against SciPy."""

import jax
import numpy as np
import scipy.integrate

import jaxgauss as jg

from .measuring import measure, once, show

ENERGY, CROSSINGS, END = 1 / 12, 200, 1300.0
# Errors are those of the first crossings of a few orbits, before any chaos has magnified them.
CHECKED, EARLY = 8, 20


def potential(q):
    return q @ q / 2 + q[0] ** 2 * q[1] - q[1] ** 3 / 3


def slope(t, y):
    return [y[2], y[3], -y[0] - 2 * y[0] * y[1], -y[1] - y[0] ** 2 + y[1] ** 2]


def section(t, y):
    return y[0]


section.direction = 1


def by_scipy(y0s, rtol, end=END):
    options = {"events": section, "rtol": rtol, "atol": rtol / 10, "t_eval": [end]}
    runs = [scipy.integrate.solve_ivp(slope, [0, end], y0, "DOP853", **options) for y0 in y0s]
    return np.array([run.y_events[0][1 : EARLY + 1] for run in runs])


def run(orbits=256):
    system = jg.PoissonSystem.from_second_order([1.0, 1.0], V=potential)
    heights = np.linspace(-0.2, 0.4, orbits)
    momenta = np.sqrt(2 * ENERGY - heights**2 + 2 * heights**3 / 3)
    y0s = np.stack([0 * heights, heights, momenta, 0 * heights], axis=1)
    checked = np.linspace(0, orbits - 1, CHECKED).astype(int)
    exact = by_scipy(y0s[checked], 1e-13, END / 8)
    event = jg.Event(section, direction=1, max_count=CROSSINGS + 40)

    def error(points):
        return float(np.abs(points - exact).max())

    def ours():
        return jg.solve_batch(system, y0s, [0, END], events=event).events[0]

    rows = [
        measure("without events", lambda: jg.solve_batch(system, y0s, [0, END]).ys, lambda _: 0.0),
        measure("with the section", ours, lambda x: error(np.asarray(x.ys)[checked, :EARLY])),
    ]
    # SciPy gets the same tolerance. Its loop is timed on the checked orbits, and scaled.
    points, seconds = once(by_scipy, y0s[checked], 1e-9)
    seconds *= orbits / CHECKED
    peer = {"name": "SciPy DOP853 in a loop, scaled", "error": error(points), "setting": 1e-9}
    rows.append(peer | {"seconds": seconds, "first": seconds, "points": [[error(points), seconds]]})
    count = float(np.mean(ours().count))
    return show(f"{orbits} Hénon-Heiles orbits, {count:.0f} crossings each", rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run()
