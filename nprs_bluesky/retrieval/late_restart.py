"""A second start for the late response, where earlier bunches are much of the counts."""

import logging
from dataclasses import replace

from ..data.goodness import MISFIT_LIMIT
from .continuation.late import tail_to_late_terms
from .curves import Grid, continue_mode
from .inference.solution import Solution
from .inference.stages import refine_to_minimum
from .threads import Map

logger = logging.getLogger(__name__)


def restart_from_lines(solution: Solution, grid: Grid, parallel: Map) -> Solution:
    """`solution`, unless a refinement that starts from the continuation of its lines has the better evidence.

    The late response has many minima. In a false one the instrument's terms make up the difference, and are then
    reported as flaws. The lines only give the start, so the result assumes no more about the sample than before.
    """
    posterior, late = solution.posterior, solution.estimate.late.copy()
    tail = continue_mode(solution, grid, mode=0, earlier=None, quick=False).tail
    late[0, posterior.late_terms] = tail_to_late_terms(solution, grid.detuning, grid.end) @ tail
    start = replace(solution, x=posterior.pack(replace(solution.estimate, late=late)))
    rival = refine_to_minimum(solution.data, start, parallel)
    logger.debug("a start from the lines gains %.1f of log evidence", solution.evidence_cost() - rival.evidence_cost())
    return min(solution, rival, key=Solution.evidence_cost) if rival.misfit < MISFIT_LIMIT else solution
