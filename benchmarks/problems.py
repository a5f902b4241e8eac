"""The benchmark problems, written out for the peers as a careful user would write them."""

import diffrax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp

INERTIA = np.array([2, 1, 2 / 3])


def random_chain(size):
    """The paper's masses and springs varied by ±20%, as one array, and a random state."""
    rng = np.random.default_rng(0)
    parameters = np.array([[0.5], [124.0]]) * rng.uniform(0.8, 1.2, (2, size))
    return jnp.asarray(parameters), jnp.asarray(rng.normal(size=2 * size))


def chain_field(t, y, parameters):
    (masses, springs), (q, p) = parameters, jnp.split(y, 2)
    tension = springs * (q - jnp.append(q[1:], 0))
    return jnp.concatenate([p / masses, -tension[:1], tension[:-1] - tension[1:]])


def chain_matrix(parameters, damper=0.0):
    masses, springs = np.asarray(parameters)
    extension = scipy.sparse.diags([1.0, -1.0], [0, 1], (len(masses), len(masses)))
    stiffness = extension.T @ scipy.sparse.diags(springs) @ extension
    inverse = scipy.sparse.diags(1 / masses)
    damping = -damper * inverse if damper else None
    return scipy.sparse.bmat([[None, inverse], [-stiffness, damping]], format="csr")


def random_bodies(count):
    states = np.random.default_rng(0).normal(size=(count, 3))
    return states * np.sqrt(22) / np.linalg.norm(states, axis=1, keepdims=True)


def body_field(t, y, inertia):
    return jnp.cross(y, y / inertia)


def scipy_reference(field, y0, ts):
    """DOP853 at its tightest tolerance."""
    options = {"method": "DOP853", "rtol": 2.3e-14, "atol": 1e-15, "t_eval": ts}
    flat = solve_ivp(
        lambda t, y: np.ravel(field(t, y.reshape(y0.shape))), (0, ts[-1]), np.ravel(y0), **options
    )
    return flat.y.T.reshape(len(ts), *y0.shape)


def body_reference(states, ts):
    return scipy_reference(lambda t, y: np.cross(y, y / INERTIA), states, ts)


def with_diffrax(field, y0, parameters, ts, tolerance, solver=None, **options):
    """The states at `ts`, starting from time 0."""
    ts = jnp.asarray(ts)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver or diffrax.Dopri8(),
        0.0,
        ts[-1],
        None,
        y0,
        parameters,
        saveat=diffrax.SaveAt(t1=True) if len(ts) == 1 else diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        **({"max_steps": 10**7} | options),
    ).ys
