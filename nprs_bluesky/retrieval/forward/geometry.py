"""The series for ``r(t)``, and the times at which the field is computed. They are built once for each scan."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...counting.pulse import Pulse
from ...data.axes import doppler_shifts, usable_times
from ...data.histogram import Histogram
from ...errors import NPRSError
from ...experiment.setup import FWHM_PER_SIGMA, Setup
from .analyzer import AnalyzerModel
from .interpolation import BandLimited

#: The decay rate of a free nucleus's amplitude, per lifetime. No line decays more slowly.
NATURAL = 0.5
#: Earlier bunches are followed for this many lifetimes, after which under 3% of a free nucleus's intensity is left,
#: and for at most this many periods. The bunch before is followed unless it lies `_FORGOTTEN` lifetimes back.
MEMORY, MAX_PERIODS, _FORGOTTEN = 3.6, 24, 8.0
MAX_TERMS = 600
MIN_TIME_BINS = 8
#: How far the fit may move the time zero: 3 ns, or twice what the scan resolves if that is more. It stays within
#: `_TIME_ZERO_SHARE` of the window's start, since the model does not hold the prompt pulse.
_TIME_ZERO_NS, _TIME_ZERO_SHARE = 3.0, 0.8
#: The series' period exceeds the window by this many radians at the band's edge, so that ``r(t)`` need not be periodic.
_PERIOD_MARGIN = 36
#: The late series matters less, and has a smaller margin: a factor on its length, and lifetimes.
_LATE_PERIOD_FACTOR, _LATE_PERIOD_MARGIN = 1.15, 0.2
#: The band spans at least this many radians over the window, so that even a narrow scan has a dozen terms.
_LEAST_RADIANS = 20
#: The time nodes resolve this share of the fastest possible beat. No line lies at the very end of the band.
_BEAT_SHARE = 0.95


@dataclass(frozen=True)
class Segment:
    """The times since a pulse at which one series for ``r(t)`` holds, and how they add up at the window's nodes.

    `times` is `repeats` rows of equal length, which are summed. Where bunches are uneven, the matrix `to_nodes`
    (own time, node) then interpolates, shifts and weights the intensity for each bunch.
    """

    times: Array
    repeats: int = 1
    to_nodes: Array | None = None

    def fold(self, intensity: Array) -> Array:
        """From (shift, time) to (shift, node)."""
        if self.repeats > 1:
            intensity = intensity.reshape(len(intensity), self.repeats, -1).sum(axis=1)
        return intensity if self.to_nodes is None else intensity @ self.to_nodes

    def unfold(self, at_nodes: Array) -> Array:
        """The adjoint of `fold`, for one of the repeats."""
        return at_nodes if self.to_nodes is None else at_nodes @ self.to_nodes.T


class Geometry:
    """What the forward model needs of a scan's axes and set-up. Times are in lifetimes and frequencies in Γ0.

    Within the window, ``r(t) = Σ c_j exp(-κ_j t)`` is a damped Fourier series over the scanned band, times `widen`.
    Earlier bunches show ``r(t)`` after the window too. That late response is a second series, which starts at `end`.

    Attributes
    ----------
    pulse : Pulse
        What the histogram was aligned to.
    first, last : float
        The first and last usable delay.
    end, span : float
        Where the window's series and the late one end.
    middle, scanned, band : float
        The scan's centre and half-width, and the half-width of the series.
    exponents, late_exponents : complex arrays
        The ``κ`` of both series. There are no late ones for isolated pulses.
    time : BandLimited
        The nodes in the window at which the intensity of all bunches is summed.
    segments : list of Segment
        The window, and the late response if there is one.
    """

    def __init__(
        self, histogram: Histogram, setup: Setup, pulse: Pulse | None = None, widen: float = 1.0, double: bool = False
    ) -> None:
        self.setup, self.pulse, self.widen, self.double = setup, pulse or Pulse(), widen, double
        self.real: type[np.floating] = np.float64 if double else np.float32
        self.complex: type[np.complexfloating] = np.complex128 if double else np.complex64
        self.lifetime_ns = setup.isotope.lifetime_ns
        self.first, self.last = _usable_range(histogram, setup)
        shifts = doppler_shifts(histogram, setup)
        self.middle, self.scanned = float(shifts.max() + shifts.min()) / 2, float(np.ptp(shifts)) / 2
        if self.scanned * (length := self.last - self.first) < 1:
            raise NPRSError(
                f"a scan over ±{self.scanned:.2g} Γ0 with a window of {length:.2g} lifetimes resolves nothing. "
                "Are the times in ns and the velocities in mm/s, and is the isotope right?"
            )
        self.blur = setup.time_resolution_ns / FWHM_PER_SIGMA / self.lifetime_ns
        reach = max(_TIME_ZERO_NS / self.lifetime_ns, min(2 / self.scanned, self.last / 10))
        fitted = setup.fit.time_zero or self.pulse.found_from
        self.time_zero_limit = min(reach, _TIME_ZERO_SHARE * self.first) if fitted else 0.0
        self._nodes_end = self.last + 4 * self.blur + self.time_zero_limit

        lags, weights = self._earlier_bunches()
        in_train = lags < self.last
        self.end = self._nodes_end + lags[in_train].max()
        self.span = self._nodes_end + lags.max()
        self.band = max(widen * self.scanned, _LEAST_RADIANS / self.end)
        self.exponents = self._series(self.end + _PERIOD_MARGIN / self.band)
        if len(self.exponents) > MAX_TERMS:
            raise NPRSError(
                f"a scan over ±{self.scanned:.0f} Γ0 with a window of {self.last:.3g} lifetimes needs "
                f"{len(self.exponents)} unknowns, past the limit of {MAX_TERMS}. Check the isotope and the units, "
                "or shorten the window with window_ns or masked_ns."
            )
        self.time = self._nodes(0, self._nodes_end)
        self.segments = [self._segment(lags[in_train], weights[in_train])]
        self.late_exponents = np.zeros(0, complex)
        if not in_train.all():
            self.segments.append(self._segment(lags[~in_train], weights[~in_train]))
            self.late_exponents = self._series(_LATE_PERIOD_FACTOR * (self.span - self.end) + _LATE_PERIOD_MARGIN)
        self.analyzer = AnalyzerModel(setup.analyzer, self.span, setup.fit)

    @property
    def window_size(self) -> int:
        """How many complex unknowns describe the window: ``R∞`` and the ``c_j``."""
        return 1 + len(self.exponents)

    def _earlier_bunches(self) -> tuple[Array, Array]:
        """The lags of the bunches that are followed, from 0, and their weights."""
        lags_ns, weights = self.setup.earlier_bunches((_FORGOTTEN + self.last) * self.lifetime_ns)
        lags, period = lags_ns / self.lifetime_ns, (self.setup.bunch_period_ns or np.inf) / self.lifetime_ns
        followed = lags <= min(MEMORY - self.first, (MAX_PERIODS + 0.5) * period)
        followed[: np.count_nonzero(lags < self.last) + 1] = True
        return lags[followed], weights[followed]

    def _series(self, period: float) -> Array:
        half = np.ceil(self.band * period / (2 * np.pi)) + 2
        return NATURAL + 1j * (self.middle + 2 * np.pi / period * np.arange(-half, half + 1))

    def _nodes(self, low: float, high: float) -> BandLimited:
        """The intensity's fastest beat is between the analyzer at one end of the scan and a line at the other."""
        return BandLimited.on_interval(low, high, _BEAT_SHARE * (self.band + self.scanned))

    def _segment(self, lags: Array, weights: Array) -> Segment:
        nodes = self.time.nodes
        if np.allclose(weights, 1) and (np.diff(lags) > self.last).all():
            return Segment(np.add.outer(lags, nodes).ravel(), len(lags))
        own = self._nodes(lags[0], lags[-1] + self._nodes_end)
        bunches = weights @ np.exp(1j * np.outer(lags, own.frequencies))
        return Segment(own.nodes, 1, own.matrix(own.waves(nodes) * bunches).T.astype(self.real))

    def window_transform(self, detuning: Array, end: float | None = None) -> Array:
        """The matrix that takes ``(R∞, c)`` to ``R∞ + ∫₀^end r(t) exp(iΔt) dt``; up to `last` unless told."""
        end = self.last if end is None else end
        at_end = np.outer(np.exp(1j * end * detuning), np.exp(-end * self.exponents))
        return np.c_[np.ones(len(detuning)), (1 - at_end) / (self.exponents - 1j * detuning[:, None])]


def _usable_range(histogram: Histogram, setup: Setup) -> tuple[float, float]:
    edges = histogram.time_edges_ns / setup.isotope.lifetime_ns
    usable = usable_times(histogram.time_edges_ns, setup)
    if usable.sum() < MIN_TIME_BINS:
        raise NPRSError(
            f"only {usable.sum()} time bins lie after the pulse, before the next bunch, within window_ns and outside "
            f"masked_ns; at least {MIN_TIME_BINS} are needed. Are the times in ns?"
        )
    return float(edges[:-1][usable][0]), float(edges[1:][usable][-1])
