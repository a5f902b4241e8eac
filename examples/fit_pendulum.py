"""Fit θ'' = -ω² sin θ - γ θ' to the first ten seconds of a measured swing.

    python examples/fit_pendulum.py pendulum.csv

The file has a header line, then the time in seconds and the angle in radians as its first two
columns. The script was written for the single pendulum of K. Kaheman, U. Fasel, J. J. Bramburger,
B. Strom, J. N. Kutz and S. L. Brunton, "The Experimental Multi-Arm Pendulum on a Cart"
(arXiv:2205.06231; github.com/dynamicslab/MultiArm-Pendulum, MIT licence).
"""

import argparse

import jax
import numpy as np

import jaxgauss as jg


def fit_pendulum(path: str, duration: float = 10.0) -> jg.Fit:
    ts, angles = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1), unpack=True)
    kept = ts - ts[0] <= duration
    return jg.fit(
        lambda p: jg.models.pendulum(p["omega_squared"], p["damping"]),
        {"omega_squared": 40.0, "damping": 0.2, "angle": angles[0], "velocity": 0.0},
        ts[kept],
        angles[kept],
        # The state's three entries lie on a cylinder, so the unknowns are two parameters.
        y0=lambda p: jg.models.pendulum_state(p["angle"], p["velocity"]),
        observe=lambda p, y: jg.models.pendulum_angle(y),
        positive={"omega_squared": True, "damping": True, "angle": False, "velocity": False},
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fit a damped pendulum to measured angles.")
    parser.add_argument("path", help="a CSV file of times and angles")
    parser.add_argument("--duration", type=float, default=10.0, help="the seconds to fit")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(fit_pendulum(arguments.path, arguments.duration))
