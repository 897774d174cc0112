import numpy as np
import pytest
from solver_cases import SMALL

from nprs_bluesky import NPRSError, plan_measurement, reconstruct, simulate_histogram


def test_the_planned_times_reach_the_precision():
    plan = plan_measurement("doublet", SMALL, rate_hz=2000, precision=0.004)
    given = reconstruct(simulate_histogram("doublet", SMALL, photons=plan.seconds * 2000), SMALL)
    assert given.precision == pytest.approx(0.004, rel=0.15)

    *_, rate_hz, seconds = min(plan.trials, key=lambda trial: trial[3])
    reached = []
    for seed in range(100, 110):  # not the planner's own draws
        best = reconstruct(simulate_histogram("doublet", plan.best, photons=rate_hz * seconds, seed=seed), plan.best)
        inside = np.abs(best.velocity_mm_s) < plan.region_mm_s[1]
        reached.append(np.linalg.norm(best.sigma_window[inside]) / np.linalg.norm(best.response_window[inside]))
    assert sorted(reached)[:8] == pytest.approx([0.004] * 8, rel=0.25)
    assert seconds < plan.trials[0][3]
    assert "<- best" in repr(plan)


def test_no_resonance_is_named():
    with pytest.raises(NPRSError, match="no resonance"):
        plan_measurement(None, SMALL, rate_hz=100)
