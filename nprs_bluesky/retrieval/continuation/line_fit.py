"""Weighted least-squares fits of a line model to the measured window."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ...arrays import Array
from ..forward.geometry import Geometry
from ..inference.linear import Quadratic
from .lines import NATURAL, Absorber, Exponentials, GaussianAbsorber, exponents, gauss_nodes

# `benchmarks/random_samples.py` guards the numbers in this module.
#: What one more real unknown must gain in χ².
PRICE = 5.0
#: A fit explains the window if its χ² is within this many standard deviations of the number of measured values.
_EXPLAINED_SIGMA = 3.5
#: Exponentials may carry this many times the window's late power past its end. Each multiple beyond costs this χ².
_ALLOWED_GROWTH, _WILDNESS_PRICE = 1.5, 20.0
#: Lines are kept within this multiple of the band.
_REACH = 1.3
#: New lines are tried this many radians apart at the window's end.
_CANDIDATE_STEP = 1.5
#: A fit has converged once a step promises less than this χ², plus the second share of what is left unexplained.
_CONVERGED, _CONVERGED_SHARE = 0.004, 1e-3
#: Marquardt's damping at first, and at least after a step that failed.
_FIRST_DAMPING, _RETRY_DAMPING = 1e-7, 1e-5


class Window:
    """The time window as the line models see it. Lines are placed relative to the middle of the band."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        # Gauss's rule needs a node for every two radians of the fastest wave; the rest is a margin.
        nodes, integral = gauss_nodes(int(0.6 * geometry.band * geometry.end) + 24)
        self.times = times = nodes * geometry.end
        self.exponentials = Exponentials(times, geometry.band / 2)
        self.absorber = Absorber(times, integral * geometry.end)
        waves = self.series(times)
        size = 1 + waves.shape[1]
        #: From ``(R∞, c)`` to ``(R∞, r)`` at the nodes, and back.
        self.sample = np.block([[np.eye(1, size)], [np.zeros((len(times), 1)), waves]])
        q, r = np.linalg.qr(np.vstack([self.sample, 1e-5 * np.eye(size)]))
        self.project = np.linalg.solve(r, q[: 1 + len(times)].conj().T)
        self.gaussians = GaussianAbsorber(times, self.absorber.integral, waves, self.project[1:, 1:], geometry.band)
        self.positions = np.arange(-geometry.band, geometry.band, _CANDIDATE_STEP / geometry.end)
        self.waves = np.exp(-np.outer(times, NATURAL + 1j * self.positions))
        self.farthest = _REACH * geometry.band

    def series(self, times: Array) -> Array:
        """The matrix that takes ``c`` to ``r`` at `times`."""
        return np.exp(-np.outer(times, self.geometry.exponents - 1j * self.geometry.middle))


@dataclass(frozen=True)
class LineFit:
    """A line model, its ``(R∞, r)`` and their derivatives. `design` and `residual` are whitened.

    `wildness` is what the model pays for growing past the window, which no decay does.
    """

    model: Exponentials | Absorber
    constants: Array
    lines: Array
    values: Array
    derivatives: Array
    design: Array
    residual: Array
    wildness: float

    @property
    def chi2(self) -> float:
        """The weighted squared distance from the measurement."""
        return float(self.residual @ self.residual)

    @property
    def cost(self) -> float:
        """χ² plus the price of the unknowns and of wildness."""
        return self.chi2 + PRICE * self.design.shape[1] + self.wildness

    @property
    def name(self) -> str:
        """The model in words."""
        moved, plural = "moved " * (len(self.constants) - 1), "s" * (len(self.lines) != 1)
        return f"{moved}{self.model.name} ({len(self.lines)} line{plural})"

    @cached_property
    def precision(self) -> Array:
        """The prior of the unknowns: positions and rates that the window leaves open stay within about a linewidth."""
        prior = np.zeros_like(self.lines)
        prior[:, -2:] = 1 / (1 + self.lines[:, -1:] ** 2)
        prior = np.r_[np.zeros(2 * len(self.constants)), prior.ravel()]
        return prior + 1e-12 * (self.design**2).sum(axis=0) + 1e-12

    @cached_property
    def covariance(self) -> Array:
        """Of the unknowns."""
        return np.linalg.inv(self.design.T @ self.design + np.diag(self.precision))

    @property
    def errors(self) -> Array:
        """The standard errors of `lines`."""
        return np.sqrt(np.abs(self.covariance.diagonal()[2 * len(self.constants) :])).reshape(self.lines.shape)

    def departures(self, detuning: Array, whole: Array) -> tuple[Array, Array]:
        """What the model may leave out, in standard deviations: as ``(R∞, r)``, and as ``R(Δ)``, which is `whole`."""
        if isinstance(self.model, Exponentials):
            return self.model.departures(self.lines, detuning)
        satellites = self.model.satellites(self.lines, self.errors[:, 2])
        rates, strengths = exponents(satellites), satellites[:, 0]
        waves = np.exp(-np.outer(self.model.times, rates))
        in_time = -self.model.convolve(np.r_[self.constants[0], self.values[1:]], waves) * strengths
        absorbed = whole - self.constants[1:].sum()
        in_frequency = -absorbed[:, None] * strengths / (rates - 1j * detuning[:, None])
        return np.vstack([np.zeros(len(rates)), in_time]), in_frequency


class Measurement:
    """The measured ``(R∞, c)``, the Fisher matrix that weights every fit, and the number of values it holds."""

    def __init__(self, window: Window, x: Array, information: Array, freedom: float) -> None:
        self.window, self.x, self.freedom = window, x, freedom
        scale = np.sqrt(information.diagonal())
        factor = lapack.dpotrf(information / np.outer(scale, scale) + 1e-11 * np.eye(len(scale)))[0]
        self.whiten = np.ascontiguousarray(factor * scale)
        weights = self.whiten.view(complex).conj() @ window.project
        self._weights = np.hstack([weights.real, -weights.imag])
        power = np.abs(window.sample[1:] @ x) ** 2 * np.exp(window.times - window.geometry.last)
        later_half = (window.times > window.geometry.last / 2) & (window.times < window.geometry.last)
        self._late = power[later_half].max() + 1e-30
        self._target = self.whiten @ x.view(float)

    def weigh(self, values: Array) -> Array:
        """Whiten ``(R∞, r)``, or columns of it."""
        return self._weights @ np.concatenate([values.real, values.imag])

    def weigh_delayed(self, columns: Array) -> Array:
        """Whiten columns of ``r``."""
        return self.weigh(np.vstack([np.zeros(columns.shape[1]), columns]))

    def explained_by(self, fit: LineFit) -> bool:
        """Whether what `fit` leaves over is noise."""
        return fit.chi2 < self.freedom + _EXPLAINED_SIGMA * np.sqrt(2 * self.freedom)

    def at(self, model: Exponentials | Absorber, constants: Array, lines: Array) -> LineFit:
        """The model with these values. Exponentials get their best amplitudes, which enter linearly."""
        wildness = 0.0
        if isinstance(model, Exponentials):
            design = self.weigh(model.linear_terms(lines))
            normal = design.T @ design
            best = lapack.dposv(normal + 1e-11 * np.diag(normal.diagonal()), self._target @ design)[1]
            constants, lines = best[:2].view(complex), np.c_[best[2:].reshape(-1, 2), lines[:, 2:]]
            growth = model.energy_after(lines, self.window.geometry.last) / self._late
            wildness = _WILDNESS_PRICE * max(growth - _ALLOWED_GROWTH, 0)
        values, derivatives = model.in_time(constants, lines)
        residual = self._target - self.weigh(values)
        return LineFit(model, constants, lines, values, derivatives, self.weigh(derivatives), residual, wildness)

    def polish(self, fit: LineFit, steps: int = 15) -> LineFit:
        """Levenberg-Marquardt, within the model's bounds."""
        model, first, damping = fit.model, 2 * len(fit.constants), _FIRST_DAMPING
        lower, upper = np.tile(model.lower, (len(fit.lines), 1)), np.full(fit.lines.shape, np.inf)
        lower[:, -2], upper[:, -2:] = -self.window.farthest, (self.window.farthest, model.fastest)
        damped = np.ones(fit.lines.shape)
        damped[:, : fit.lines.shape[1] - 2] = isinstance(model, Absorber)
        damped = np.r_[np.zeros(first), damped.ravel()]
        for _ in range(steps):
            slope = fit.design.T @ fit.residual
            free = np.r_[np.ones(first, bool), (fit.lines > lower).ravel() | (slope[first:] > 0)]
            normal = fit.design[:, free].T @ fit.design[:, free]
            ridge = (damping * damped[free] + 1e-12) * normal.diagonal() + 1e-3 * damped[free]
            step = np.zeros(len(slope))
            step[free] = lapack.dposv(normal + np.diag(ridge), slope[free])[1]
            if not step @ slope > _CONVERGED + _CONVERGED_SHARE * max(fit.chi2 - 2 * self.freedom, 0):
                break
            lines = np.clip(fit.lines + step[first:].reshape(fit.lines.shape), lower, upper)
            with np.errstate(all="ignore"):
                trial = self.at(model, fit.constants + step[:first].view(complex), lines)
                better = trial.cost < fit.cost
            fit, damping = (trial, damping / 5) if better else (fit, max(damping * 10, _RETRY_DAMPING))
        return fit

    def distinct_departures(self, fit: LineFit) -> Array:
        """The whitened `LineFit.departures`, less what the fit's own unknowns can imitate of them."""
        columns = self.weigh(fit.departures(np.zeros(0), np.zeros(0))[0])
        return columns - fit.design @ (fit.covariance @ (fit.design.T @ columns))

    def gain_by_departures(self, fit: LineFit) -> float:
        """How much twice the log evidence rises if the fit's departures are allowed for; at least 0."""
        columns = self.distinct_departures(fit)
        likelihood = Quadratic(columns.T @ columns, fit.residual @ columns)
        return max(2 * float(likelihood.log_evidence(np.ones(1))[0]), 0.0)
