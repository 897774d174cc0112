"""The live callback's threads: one bins photons as they come, one has the newest histogram solved, and one checked."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..calibration.analyzer_fit import AnalyzerFit, fit_time_spectrum
from ..catalog.derived import DerivedRun
from ..catalog.writing.writer import DocumentWriter
from ..counting.photon_run import Counted, Document, PhotonRun, run_name
from ..data.documents import RunKind, run_kind, unpack
from ..data.hyperfine_fit import HyperfineFit
from ..data.photons import PhotonBlock
from ..data.spectrum import Spectrum, Status
from ..data.warm_start import without_warm_state
from ..errors import NPRSError
from ..experiment.setup import Setup
from ..retrieval.threads import cores
from .memory import return_freed_memory
from .report import Notices
from .solving.calls import update
from .solving.checker import Checker
from .solving.watchdog import Watchdog

logger = logging.getLogger(__name__)

#: Ended runs that may wait for their last solve. Acquisition never waits, so past this the oldest goes without.
MAX_WAITING_RUNS = 32
#: A check is of no use once the photons have grown by this factor, unless the updates since are bad fits.
_OUTGROWN = 2.0
#: In a scan's first seconds the blocks grow by more than this factor during an update. No check starts then.
_AHEAD = 1.25
#: A check gives way to the updates, and so may take this many times as long as a solve.
_CHECK_TIMEOUTS = 3
_QUEUED_PAGES = 16
_GRACE_S = 5.0  # for closing the derived runs, once their solves are given up
_PAPER_ITERATIONS = 25  # in each update but the last, which runs to the end


@dataclass(eq=False)
class _Job:
    start: Document
    derived: DerivedRun | None = None
    #: Once the run has ended, `final` takes the place of its much larger accumulator.
    run: PhotonRun | None = None
    final: Counted | None = None
    solved_blocks: int = 0
    due: float = 0.0
    warm: Spectrum | None = None
    #: The outcome of a check, which the next update takes up.
    checked: Spectrum | Exception | None = None
    #: After a check has failed, the next waits for this many photons.
    check_from: int = 0


class Engine:
    """Takes blocks from the router, and gives spectra to the writer and to `announce`. No failure leaves it."""

    def __init__(
        self,
        writer: DocumentWriter,
        announce: Callable[[Spectrum, bool], None],
        notices: Notices,
        *,
        method: str,
        period_s: float,
        timeout_s: float,
    ) -> None:
        self._writer, self._announce, self._notices = writer, announce, notices
        self._method, self._period_s, self._timeout_s = method, period_s, timeout_s
        #: These three are about the run that began last.
        self.latest: Spectrum | None = None
        self.error: str | None = None
        self.newest: Document | None = None
        self.analyzer_fit: AnalyzerFit | None = None
        #: Is given the run's name and the fit, after each scan of the analyzer.
        self.announce_analyzer: Callable[[str, AnalyzerFit], None] | None = None
        #: Returns the newest hyperfine fit, which is stored with each preview.
        self.live_fit: Callable[[], HyperfineFit | None] = lambda: None
        self._jobs: list[_Job] = []
        self._ending = 0  # runs that have stopped and are not closed yet
        self._closing = False
        self._changed = threading.Condition()
        self._inbox: queue.Queue[Callable[[], None] | None] = queue.Queue(_QUEUED_PAGES)
        self._watchdog, self._checker = Watchdog(), Checker(_CHECK_TIMEOUTS * timeout_s)
        self._earlier_scan: Spectrum | None = None
        self._binner = threading.Thread(target=self._bin_all, name="nprs-bin", daemon=True)
        self._solver = threading.Thread(target=self._solve_all, name="nprs-update", daemon=True)
        self._binner.start()
        self._solver.start()

    def begin(self, run: PhotonRun) -> None:
        """Take on a run."""
        with self._changed:
            self._jobs.append(_Job(run.start, run=run))
            self.newest, self.latest, self.error = run.start, None, None

    def add(self, run: PhotonRun, blocks: Sequence[PhotonBlock | Document]) -> None:
        """Queue blocks, or the data of their events. This waits only if binning falls far behind."""
        self._inbox.put(lambda: self._bin(run, blocks))

    def end(self, run: PhotonRun, stop: Document | None) -> None:
        """Queue the run's last solve."""
        with self._changed:
            self._ending += 1
        self._inbox.put(lambda: self._finish(run, stop))

    @property
    def counting(self) -> bool:
        """Whether a run is open."""
        with self._changed:
            return len(self._jobs) > self._ending

    def wait(self, timeout_s: float | None) -> bool:
        """Wait until every run that has ended is solved and published, and return whether that came in time."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._ending, timeout_s)

    def close(self, timeout_s: float) -> None:
        """End the threads. Solves get `timeout_s` in all."""
        self._watchdog.deadline = time.monotonic() + timeout_s
        self._inbox.put(None)
        self._binner.join()
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._solver.join(timeout_s + _GRACE_S)  # a subscriber may hang, and the photons must still be stored
        self._watchdog.close()
        self._checker.close(max(self._watchdog.deadline - time.monotonic(), 0))

    @contextmanager
    def _reporting(self, start: Document, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            logger.warning("%s: %s", run_name(start), what, exc_info=True)
            cause = str(error) if isinstance(error, NPRSError) else f"{type(error).__name__}: {error}"
            if start is self.newest:
                self.error = f"{what}: {cause}"
            self._notices.warn(run_name(start), f"{what}: {cause}")

    def _bin_all(self) -> None:
        while work := self._inbox.get():
            work()
            del work
            with self._changed:
                self._changed.notify_all()

    def _bin(self, run: PhotonRun, blocks: Sequence[PhotonBlock | Document]) -> None:
        for item in blocks:
            with self._reporting(run.start, "a block of photons cannot be read"):
                try:
                    run.add(item if isinstance(item, PhotonBlock) else unpack(item)[1])
                except Exception:
                    run.skip()
                    raise

    def _finish(self, run: PhotonRun, stop: Document | None) -> None:
        final = None
        with self._reporting(run.start, "the photons cannot be summed"):
            final = run.finish(stop)
        with self._changed:
            job = next(job for job in self._jobs if job.run is run)
            job.run, job.final = None, final
            waiting = [job for job in self._jobs if job.final is not None]
            if len(waiting) > MAX_WAITING_RUNS:
                waiting[0].final = None

    def _solve_all(self) -> None:
        while job := self._next_job():
            if run := job.run:
                self._update(job, run)
            else:
                self._conclude(job)
            del job, run

    def _next_job(self) -> _Job | None:
        """Wait for work. Ended runs come first, then the open run with new photons that has waited longest."""
        with self._changed:
            while True:
                if ended := [job for job in self._jobs if job.run is None]:
                    return ended[0]
                if self._closing:
                    return None
                fresh = [job for job in self._jobs if job.run and (job.run.blocks > job.solved_blocks or job.checked)]
                job = min(fresh, key=lambda job: job.due, default=None)
                if job and job.due <= time.monotonic():
                    return job
                self._changed.wait(job.due - time.monotonic() if job else None)

    def _update(self, job: _Job, run: PhotonRun) -> None:
        job.solved_blocks, job.due = run.blocks, time.monotonic() + self._period_s
        with self._reporting(job.start, "the solve failed, and counting goes on"):
            counted = run.counted()
            self._tell(job, counted.warnings)
            if counted.histogram.photons and run_kind(job.start) == RunKind.RAW:
                spectrum = self._solve(job, counted, final=False)
                self._show(job, spectrum, final=False)
                with self._reporting(job.start, "an update was not stored"):
                    if self._writer.catalog is None or self._derived(job).due(spectrum):
                        self._derived(job).publish(spectrum)
                    if self._writer.catalog is not None:
                        self._derived(job).preview(spectrum, self.live_fit() if job.start is self.newest else None)

    def _conclude(self, job: _Job) -> None:
        counted, spectrum = job.final, None
        reason = f"`nprs reprocess {job.start['uid'][:8]}` can redo this run from its photons"
        if run_kind(job.start) == RunKind.ANALYZER:
            with self._reporting(job.start, "the analyzer was not fitted"):
                self._fit_analyzer(job, counted)
        else:
            with self._reporting(job.start, f"no final spectrum ({reason})"):
                try:
                    if counted is None:
                        raise NPRSError("runs end faster than they can be solved")
                    self._tell(job, counted.warnings)
                    spectrum = self._solve(job, counted, final=True)
                except Exception as error:
                    reason = f"{error}; {reason}"
                    raise
            with self._reporting(job.start, "the result was not stored"):
                if spectrum is None:
                    self._derived(job).close(None, exit_status="fail", reason=reason)
                else:
                    self._show(job, spectrum, final=True)
                    self._derived(job).close(spectrum)
        return_freed_memory()
        with self._changed:
            self._jobs.remove(job)
            self._ending -= 1
            self._changed.notify_all()

    def _fit_analyzer(self, job: _Job, counted: Counted | None) -> None:
        self.analyzer_fit = None
        if counted is None:
            raise NPRSError("runs end faster than they can be solved")
        self._tell(job, counted.warnings)
        self.analyzer_fit = self._watchdog.call(
            lambda: fit_time_spectrum(counted.histogram, counted.setup), self._timeout_s
        )
        self._tell(job, self.analyzer_fit.warnings)
        if self.announce_analyzer is not None:
            self.announce_analyzer(run_name(job.start), self.analyzer_fit)

    def _derived(self, job: _Job) -> DerivedRun:
        if job.derived is None:
            job.derived = DerivedRun([dict(job.start)], self._writer, settings={"method": self._method})
        return job.derived

    def _solve(self, job: _Job, counted: Counted, final: bool) -> Spectrum:
        counted.require_photons()
        histogram, setup, start = counted.histogram, self._sparing(counted.setup, final), job.warm
        outcome, job.checked, job.warm = job.checked, None, None  # after a failure, start afresh
        if isinstance(outcome, Spectrum):
            outgrown = histogram.photons > _OUTGROWN * outcome.photons
            start = start if outgrown and start is not None and start.status != Status.BAD_FIT else outcome
        elif outcome is not None and not final:
            job.check_from = 2 * histogram.photons
            raise outcome
        if final and start is not None:  # what is kept must not depend on when the updates happened to come
            start = without_warm_state(start)
        options: dict[str, Any] = {} if final else {"quick": True, "earlier_scan": self._earlier_scan}
        spectrum = self._watchdog.call(
            partial(update, histogram, setup, start, method=self._method, **options), self._timeout_s
        )
        if spectrum.status != Status.TOO_FEW_PHOTONS and not np.isfinite(spectrum.response).all():
            raise NPRSError("the solver returned NaN")
        job.warm = spectrum
        if final:
            self._earlier_scan = spectrum
        if not spectrum.checked:
            self._check(job, spectrum, partial(update, histogram, setup, spectrum, method=self._method))
        elif final or spectrum.status != Status.TOO_FEW_PHOTONS:
            self._tell(job, spectrum.warnings)
        return counted.label(spectrum, self._derived(job).identity)

    def _check(self, job: _Job, spectrum: Spectrum, check: Callable[[], Spectrum]) -> None:
        """Start the check of a quick update, unless one is running. Its outcome brings on a new update."""

        def done(outcome: Spectrum | Exception) -> None:
            if isinstance(outcome, Spectrum) and outcome.status != Status.TOO_FEW_PHOTONS and job.run is not None:
                self._tell(job, outcome.warnings)
            with self._changed:
                job.checked = outcome
                self._changed.notify_all()

        in_time = job.run is None or job.run.blocks <= _AHEAD * job.solved_blocks
        if in_time and not self._checker.is_busy() and job.checked is None and spectrum.photons >= job.check_from:
            self._checker.start(check, done)

    @staticmethod
    def _sparing(setup: Setup, final: bool) -> Setup:
        """The set-up with a core left for acquisition, and with short turns for the paper's slow algorithm."""
        iterations = setup.paper.iterations if final else min(setup.paper.iterations, _PAPER_ITERATIONS)
        return replace(
            setup,
            fit=replace(setup.fit, threads=setup.fit.threads or max(cores() - 1, 1)),
            paper=replace(setup.paper, iterations=iterations),
        )

    def _tell(self, job: _Job, warnings: Sequence[str]) -> None:
        for text in warnings:
            self._notices.warn(run_name(job.start), text)

    def _show(self, job: _Job, spectrum: Spectrum, final: bool) -> None:
        with self._changed:
            if job.start is self.newest:
                self.latest, self.error = spectrum, None
        self._announce(spectrum, final)
