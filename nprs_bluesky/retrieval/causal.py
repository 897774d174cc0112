"""The default method from end to end: align the delays, solve, check, and follow a scan from update to update."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ..counting.pulse import PulseSearch, declared_pulse
from ..data.goodness import MISFIT_LIMIT
from ..data.histogram import Histogram
from ..data.spectrum import Spectrum
from ..data.warm_start import warm_state, with_warm_state
from ..errors import NPRSError
from ..experiment.setup import Setup
from .alignment import Alignment, align
from .forward.geometry import Geometry
from .inference import tracking
from .inference.diagnosis import hides_second_mode
from .inference.model import Data, Model
from .inference.solution import Solution
from .inference.stages import earlier_bunches_dominate
from .inference.starts import spectral_start
from .inference.time_zero import time_zero_of
from .inference.tracking import Track
from .late_restart import restart_from_lines
from .report import WORST_PRECISION, Presentation, grid_for, present, too_few_photons
from .threads import Map, workers

logger = logging.getLogger(__name__)

#: Fewer photons than this for each complex unknown make no spectrum.
PHOTONS_PER_UNKNOWN = 10
#: Single precision serves up to this many photons.
SINGLE_PRECISION_PHOTONS = 1e9
#: A fitted time zero beyond this share of its limit is taken into the alignment, and the fit is repeated.
_NEAR_THE_LIMIT, _MOST_REALIGNMENTS = 0.9, 3
#: Misfits of one histogram under two right alignments differ by less than this many standard deviations.
_AS_GOOD_SIGMA = 2.0
#: Delays that span more lifetimes than this take long to fit, so their unit is checked first.
_LONG_WINDOW = 4.5
#: A bad fit starts afresh again only when the photons have grown by this factor.
_GLANCE_GROWTH = 1.5


@dataclass(frozen=True)
class Problem:
    """The recorded histograms of one update, the scan first, and the declared set-up."""

    histograms: list[Histogram]
    setup: Setup
    double: bool = False

    @property
    def needs_double(self) -> bool:
        """Whether the solve must run in double precision."""
        return self.double or sum(one.photons for one in self.histograms) > SINGLE_PRECISION_PHOTONS

    def aligned(self, alignment: Alignment) -> list[Histogram]:
        """The histograms with their delays counted from the pulse."""
        return [alignment.apply(one, self.setup) for one in self.histograms]

    def data(self, alignment: Alignment) -> Data:
        """The counts in a new model."""
        histograms = self.aligned(alignment)
        geometry = Geometry(histograms[0], alignment.setup(self.setup), alignment.pulse, double=self.needs_double)
        return Data(Model(geometry, histograms), histograms)


@dataclass(frozen=True)
class State:
    """What one update hands to the next. A quick update last started afresh at `glanced_photons`."""

    setup: Setup
    alignment: Alignment
    track: Track
    presentation: Presentation | None = None
    glanced_photons: float = 0.0

    def data_for(self, problem: Problem) -> Data | None:
        """The problem's counts in this state's model, unless they come from another scan or set-up."""
        model, threads = self.track.solution.data.model, self.setup.fit.threads
        same_setup = replace(problem.setup, fit=replace(problem.setup.fit, threads=threads)) == self.setup
        if not same_setup or problem.needs_double != model.geometry.double:
            return None
        histograms = problem.aligned(self.alignment)
        return Data(model, histograms) if model.serves(histograms) else None


class TooFewPhotons(Exception):
    """There is no point in solving yet."""

    def __init__(self, photons: float, needed: float, notes: tuple[str, ...]) -> None:
        self.photons, self.needed, self.notes = photons, needed, notes


def _require_photons(data: Data, alignment: Alignment) -> None:
    unknowns = len(data.geometry.exponents)
    if data.photons < PHOTONS_PER_UNKNOWN * unknowns:
        needed = unknowns / WORST_PRECISION**2  # the precision is roughly sqrt(unknowns / photons)
        raise TooFewPhotons(data.photons, needed, alignment.notes)
    if not data.last_photons:
        raise NPRSError("the sample's time spectrum holds no photon inside the histogram's time window")


def _solve_aligned(problem: Problem, alignment: Alignment, parallel: Map) -> State:
    data = problem.data(alignment)
    _require_photons(data, alignment)
    solution = tracking.first_solution(data, data.instrument.mean, parallel)
    return State(problem.setup, alignment, tracking.examine(solution, parallel))


def _latest_that_fits(problem: Problem, search: PulseSearch, state: State, parallel: Map) -> State:
    """A time zero that is too early fits too, with a response that begins late. One that is too late does not."""
    if (pulse := search.later_pulse(state.alignment.pulse)) is None:
        return state
    try:
        later = _solve_aligned(problem, align(search, pulse), parallel)
    except (NPRSError, TooFewPhotons):
        logger.debug("a later time zero leaves too little to fit", exc_info=True)
        return state
    as_good = later.track.solution.misfit < max(state.track.solution.misfit, 0) + _AS_GOOD_SIGMA
    return later if as_good else state


def _with_free_time_zero(problem: Problem, search: PulseSearch, state: State, parallel: Map) -> State:
    """Realign while the fitted time zero presses against its limit."""
    for _ in range(_MOST_REALIGNMENTS):
        solution, pulse = state.track.solution, state.alignment.pulse
        moved, limit = time_zero_of(solution), solution.geometry.time_zero_limit
        if not limit or abs(moved) < _NEAR_THE_LIMIT * limit:
            break
        time_zero_ns = pulse.time_zero_ns + pulse.direction * moved * solution.geometry.lifetime_ns
        logger.debug("the time zero is at its limit, and is moved to %.2f ns", time_zero_ns)
        pulse = replace(pulse, time_zero_ns=time_zero_ns, found_from=pulse.found_from or "the fit puts it there")
        moved_on = _solve_aligned(problem, align(search, pulse), parallel)
        if moved_on.track.solution.misfit > max(solution.misfit, MISFIT_LIMIT):
            break
        state = moved_on
    return state


def _with_late_checked(problem: Problem, state: State, parallel: Map) -> State:
    """Challenge the late response of a good fit: by a second start where it matters most, and by a second mode."""
    solution = state.track.solution
    if earlier_bunches_dominate(solution.data, solution.estimate):
        grid = grid_for(problem.histograms[0], problem.setup, state.alignment, solution)
        solution = restart_from_lines(solution, grid, parallel)
    track = replace(state.track, solution=solution, hidden_mode=hides_second_mode(solution, parallel))
    return replace(state, track=track)


def _wrong_unit(search: PulseSearch) -> str | None:
    if (factor := search.wrong_unit()) is None:
        return None
    step_ns = factor * float(np.median(np.diff(search.histogram.time_edges_ns)))
    return (
        f"The fringes show that the delays, or the velocities, must be multiplied by about {factor:.3g}. If the times "
        f"are in the digitizer's channels, give their width as time_step_ns in [axes]; a bin here is about "
        f"{step_ns:.3g} ns wide. Otherwise check the drive's amplitude and the isotope."
    )


def _explained(problem: Problem, search: PulseSearch, state: State, parallel: Map) -> State:
    """Mend a bad fit by another alignment or a wider band, or name its cause."""
    declared, tried = declared_pulse(problem.setup), state.alignment.pulse
    for pulse in {search.pulse(tried, sceptical=True), declared} - {tried}:
        other = _solve_aligned(problem, align(search, pulse), parallel)
        if other.track.solution.misfit < max(state.track.solution.misfit / 2, MISFIT_LIMIT):
            state = other
    if state.track.solution.misfit < MISFIT_LIMIT:
        return state
    if cause := _wrong_unit(search):
        return replace(state, track=replace(state.track, cause=cause))
    return replace(state, track=tracking.explain(state.track, parallel))


def check(problem: Problem, earlier: State | None, parallel: Map) -> State:
    """The slow part: align the delays, solve from cold or challenge the `earlier` solution, and examine the result.

    `earlier` must be a solution of this same problem.
    """
    search = PulseSearch(problem.histograms[0], problem.setup)
    span_ns = np.ptp(search.histogram.time_edges_ns)
    if (
        earlier is None
        and span_ns > _LONG_WINDOW * problem.setup.isotope.lifetime_ns
        and (cause := _wrong_unit(search))
    ):
        raise NPRSError(cause)
    expected = declared_pulse(problem.setup) if earlier is None else earlier.alignment.pulse
    alignment = align(search, search.pulse(expected))
    try:
        if earlier is None or alignment != earlier.alignment:
            state = _latest_that_fits(problem, search, _solve_aligned(problem, alignment, parallel), parallel)
        else:
            solution = earlier.track.solution
            solution = tracking.challenge(solution, [spectral_start(solution.data)], parallel)
            state = replace(earlier, track=tracking.examine(solution, parallel))
    except NPRSError as error:
        if cause := _wrong_unit(search):
            raise NPRSError(cause) from error
        raise
    state = _with_free_time_zero(problem, search, state, parallel)
    if not state.track.solution.misfit < MISFIT_LIMIT:
        state = _explained(problem, search, state, parallel)
    return _with_late_checked(problem, state, parallel) if state.track.solution.misfit < MISFIT_LIMIT else state


def _followed(problem: Problem, state: State | None, parallel: Map, quick: bool) -> State | None:
    """`state` moved on to the problem's counts, unless it belongs to another scan or set-up."""
    if state is None or (data := state.data_for(problem)) is None:
        return None
    _require_photons(data, state.alignment)
    follow = tracking.follow_quickly if quick else tracking.follow
    return replace(state, track=follow(data, state.track, parallel))


def _checked(problem: Problem, state: State | None, parallel: Map) -> State:
    if (state := _followed(problem, state, parallel, quick=False)) is None:
        return check(problem, None, parallel)
    state = replace(state, track=tracking.renew(state.track, parallel))
    return check(problem, state, parallel) if state.track.check_due else state


def _first_glance(problem: Problem, earlier_scan: State | None, parallel: Map) -> State:
    """A scan's first solution. An `earlier_scan` with the same axes lends its model, and its instrument as a start."""
    if earlier_scan is not None and (data := earlier_scan.data_for(problem)) is not None:
        alignment, instrument = earlier_scan.alignment, earlier_scan.track.solution.estimate.instrument
        instrument = np.where(data.instrument.lasting, instrument, data.instrument.mean)
    else:
        search = PulseSearch(problem.histograms[0], problem.setup)
        alignment = align(search, search.pulse(declared_pulse(problem.setup)))
        data = problem.data(alignment)
        instrument = data.instrument.mean
    _require_photons(data, alignment)
    return State(problem.setup, alignment, tracking.first_glance(data, instrument, parallel))


def _quickly(problem: Problem, state: State | None, earlier_scan: State | None, parallel: Map) -> State:
    """Follow `state`. A minimum that suited few photons can prove wrong, so an unexplained bad fit starts afresh."""
    followed = _followed(problem, state, parallel, quick=True)
    if followed is None:
        return _first_glance(problem, earlier_scan, parallel)
    track, photons = followed.track, followed.track.solution.data.photons
    if track.solution.misfit < MISFIT_LIMIT or track.cause or photons < _GLANCE_GROWTH * followed.glanced_photons:
        return followed
    fresh = _first_glance(problem, earlier_scan, parallel)
    return replace(min(followed, fresh, key=lambda one: one.track.solution.misfit), glanced_photons=photons)


def _good_state(spectrum: Spectrum | None) -> State | None:
    return warm_state(spectrum) if spectrum is not None and spectrum.fit_ok else None


def solve_causal(
    problem: Problem, start: Spectrum | None, quick: bool = False, earlier_scan: Spectrum | None = None
) -> Spectrum:
    """The spectrum of a scan, from the state of `start` if that serves.

    A `quick` solve skips all that is slow. If that is due, its result is not `checked`, and solving the same problem
    again from it makes up for that.
    """
    state: State | None = warm_state(start)
    histogram, setup = problem.histograms[0], problem.setup
    with workers(setup.fit.threads, urgent=quick) as parallel:
        try:
            if quick:
                state = _quickly(problem, state, _good_state(earlier_scan), parallel)
            else:
                state = _checked(problem, state, parallel)
        except TooFewPhotons as few:
            return too_few_photons(histogram, setup, few.photons, few.needed, few.notes)
        normalization, track = None if start is None else start.normalization, state.track
        spectrum, presentation = present(
            histogram, setup, state.alignment, track, state.presentation, normalization, quick
        )
        checked = not (quick and (track.check_due or track.stale))
        return with_warm_state(replace(spectrum, checked=checked), replace(state, presentation=presentation))


def solution_of(spectrum: Spectrum) -> Solution | None:
    """The solution behind a spectrum, or None if it was stored, comes from the paper's method, or is too rough."""
    state: State | None = warm_state(spectrum)
    return state.track.solution if state is not None and state.track.solution.is_fine else None
