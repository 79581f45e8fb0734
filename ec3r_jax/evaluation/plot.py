"""A picture of a trajectory against the truth."""

from io import BytesIO

import numpy as np
from matplotlib.figure import Figure

from ec3r_jax.evaluation.trajectories import Comparison


def draw_comparison(comparison: Comparison) -> bytes:
    """The PNG file: both paths in the plane that fits the true one, and the error over time."""
    truth, estimate = comparison.truth[:, :3, 3], comparison.estimate[:, :3, 3]
    plane = np.linalg.svd(truth - truth.mean(0), full_matrices=False)[2][:2].T
    truth, estimate = (truth - truth[0]) @ plane, (estimate - truth[0]) @ plane
    figure = Figure((12, 5.5), 100, layout="constrained")
    paths, errors = figure.subplots(1, 2)
    paths.plot(*truth.T, color="0.55", linewidth=2, label="truth")
    paths.plot(*estimate.T, color="tab:red", linewidth=1, label="estimate")
    paths.plot(*truth[0], "o", color="tab:green", label="start")
    paths.set(xlabel="first principal axis (m)", ylabel="second principal axis (m)")
    paths.set_aspect("equal", "datalim")
    paths.legend()
    errors.plot(comparison.times - comparison.times[0], comparison.errors, color="tab:red")
    errors.axhline(comparison.ate, color="0.3", linestyle="--", label=f"ATE {comparison.ate:.4f} m")
    errors.set(xlabel="time (s)", ylabel="position error (m)", ylim=(0, None))
    errors.legend()
    file = BytesIO()
    figure.savefig(file, format="png", metadata={"Software": None})
    return file.getvalue()
