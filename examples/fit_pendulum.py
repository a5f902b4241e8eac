"""Fit θ'' = -ω² sin θ - γ θ' to the first ten seconds of a measured swing.

    python examples/fit_pendulum.py pendulum.csv

The file has a column of times in seconds, and one of angles in radians from hanging straight down.
The script was written for the single pendulum of K. Kaheman, U. Fasel, J. J. Bramburger,
B. Strom, J. N. Kutz and S. L. Brunton, "The Experimental Multi-Arm Pendulum on a Cart"
(arXiv:2205.06231; github.com/dynamicslab/MultiArm-Pendulum, MIT licence).
"""

import argparse
import pathlib
import sys

import jax
import numpy as np

import jaxgauss as jg

sys.path.insert(0, str(pathlib.Path(__file__).parent))
from measurements import read_record  # noqa: E402

TIME, ANGLE, DURATION = "time_s", "angle_rad", 10.0
GUESS = {"omega_squared": 40.0, "damping": 0.2}


def fit_angles(ts: np.ndarray, angles: np.ndarray) -> jg.Fit:
    return jg.fit(
        lambda p: jg.models.pendulum(p["omega_squared"], p["damping"]),
        GUESS | {"angle": angles[~np.isnan(angles)][0], "velocity": 0.0},
        ts,
        angles,
        # The state's three entries lie on a cylinder, so the unknowns are two parameters.
        y0=lambda p: jg.models.pendulum_state(p["angle"], p["velocity"]),
        observe=lambda p, y: jg.models.pendulum_angle(y),
        positive={"omega_squared": True, "damping": True, "angle": False, "velocity": False},
    )


def fit_pendulum(
    path: str, duration: float = DURATION, time: str = TIME, angle: str = ANGLE
) -> jg.Fit:
    if not duration > 0:
        raise ValueError(f"The duration must be positive; got {duration}.")
    ts, angles = read_record(path, time, [angle])
    start = ts[~np.isnan(angles[:, 0])][0]
    kept = (ts >= start) & (ts - start <= duration)
    return fit_angles(ts[kept], angles[kept, 0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fit a damped pendulum to measured angles.")
    parser.add_argument("path", help="a CSV file with a line of column names")
    parser.add_argument("--duration", type=float, default=DURATION, help="the seconds to fit")
    parser.add_argument("--time", default=TIME, help="the column of seconds (%(default)s)")
    parser.add_argument("--angle", default=ANGLE, help="the column of radians (%(default)s)")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    try:
        print(fit_pendulum(**vars(arguments)))
    except (ValueError, jg.SolveError) as error:
        sys.exit(f"Cannot fit {arguments.path}. {error}")
