import numpy as np

from hcvopt.solvers.trajectories.mesh import Mesh


def test_a_held_control_takes_its_mean_over_the_period_and_a_free_one_keeps_its_values():
    held = np.array([[True, False]] * 3)
    mesh = Mesh(np.array([0.0, 1.0, 4.0, 5.0]), held, np.array([0, 0, 1]))
    values = np.arange(9.0).reshape(3, 3, 1).repeat(2, axis=2)
    means = mesh.tied_means(values, mesh.widths[:, None, None])
    np.testing.assert_allclose(means[..., 0], [[3.25] * 3, [3.25] * 3, [7] * 3])
    np.testing.assert_allclose(means[..., 1], values[..., 1])
