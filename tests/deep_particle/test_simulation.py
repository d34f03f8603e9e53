import numpy as np
import pytest

from rbcd_torch import solve_sample
from rbcd_torch.deep_particle import Flow, front_speed, simulate


def still(points, t):
    return np.zeros_like(points)


@pytest.mark.parametrize(
    ("flow", "kappa", "reference"), [("cellular", 0.25, 3.40933), ("kolmogorov", 0.0625, 2.26175)]
)
def test_the_defaults_give_the_fourier_eigenvalue(flow, kappa, reference):
    run = simulate(flow, kappa, seed=0)
    assert run.eigenvalue == pytest.approx(reference, rel=0.005)
    assert 0 < run.error < 0.005 * reference
    assert 0 <= run.particles.min() < run.particles.max() < 2 * np.pi


def test_without_flow_the_closed_forms_hold():
    small = {"n_particles": 50, "periods": 3, "reaction_rate": 1.5}
    assert simulate(still, 0.3, lam=3, **small).eigenvalue == pytest.approx(0.3 * 9 + 1.5)
    assert front_speed(Flow(still, 3), 0.3, **small).speed == pytest.approx(2 * 0.45**0.5, rel=1e-3)


def test_a_users_shear_flow_matches_its_matrix_eigenvalue():
    """For v = (sin y, 0), μ is the top eigenvalue of κ d²/dy² + κλ² + λ sin y + 1."""
    modes = np.arange(-20, 21)
    operator = np.diag(0.5 * 4 + 1 - 0.5 * modes**2) + np.eye(41, k=1) + np.eye(41, k=-1)
    run = simulate(lambda z, t: np.sin(z[:, ::-1]) * [1, 0], 0.5, n_particles=5000, seed=0)
    assert run.eigenvalue == pytest.approx(np.linalg.eigvalsh(operator)[-1], rel=0.005)


def test_the_particles_resemble_the_published_ones(data, rng):
    published = rng.choice(np.load(data / "cellular_flow_measure.npy"), 2000)
    ours = simulate("cellular", 0.25, n_particles=2000, periods=10, seed=0).particles
    uniform = rng.uniform(0, 2 * np.pi, (2000, 2))
    near, far = (solve_sample(x, published, period=2 * np.pi).value for x in (ours, uniform))
    assert near < far / 8


def test_a_seed_repeats_and_a_settled_start_needs_no_burn_in():
    first, again = (
        simulate("cellular", 0.125, n_particles=5000, periods=8, seed=1) for _ in range(2)
    )
    assert np.array_equal(first.particles, again.particles)
    short = {"n_particles": 10_000, "periods": 4, "burn_in": 0, "seed": 2}
    assert simulate("cellular", 0.125, init=first.particles, **short).eigenvalue == pytest.approx(
        2.92447, rel=0.01
    )
    assert simulate("cellular", 0.125, **short).eigenvalue < 0.97 * 2.92447


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"flow": "swirl"}, "flow must be one of"),
        ({"kappa": 0}, "kappa must be a positive"),
        ({"init": np.ones((5, 3))}, "the flow has 2 dimensions"),
        ({"periods": 3, "burn_in": 3}, "burn_in"),
        ({"flow": lambda z, t: z[:, 0]}, "must return shape"),
        ({"flow": lambda z, t: z[:, [0, 1, 2]]}, "pass dim="),
        ({"flow": lambda z, t: z * np.nan}, "NaN"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(**({"flow": "cellular", "kappa": 0.25, "n_particles": 10} | arguments))
