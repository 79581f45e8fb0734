from ec3r_jax import Settings, open_sequence, run
from ec3r_jax.evaluation.report import score


def test_weak_local_loops_do_not_displace_global_ones(shared):
    """Without loops the error is 0.066. With every local loop taken, this seed gave 0.078."""
    kitchen = shared / "data" / "7scenes_redkitchen" / "seq-01"
    result = run(open_sequence(kitchen), Settings(refine=False, dense=False, seed=2))
    assert {"local", "global"} <= {loop.kind for loop in result.loops}
    assert all(loop.inliers >= 120 for loop in result.loops if loop.kind != "global")
    assert score(result, kitchen, cloud=False).figures["ate"] < 0.063
