"""From a solution to the `Spectrum` that the user gets: its curves, its verdict, and all that must be said."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..data.axes import detuning_grid, supported_range
from ..data.goodness import MISFIT_LIMIT
from ..data.histogram import Histogram
from ..data.instrument_report import InstrumentReport
from ..data.spectrum import Spectrum, Status
from ..experiment.analyzer import Analyzer
from ..experiment.setup import Setup
from .alignment import Alignment
from .curves import Curves, Grid, curves
from .forward.binning import OWN
from .forward.chain import Prediction, Stage
from .inference.diagnosis import SECOND_MODE
from .inference.findings import Findings, findings, instrument_curves
from .inference.solution import Solution
from .inference.time_zero import time_zero_of
from .inference.tracking import Track
from .paper.baselines import tis_curve

#: With more noise in the amplitude than this, a curve would show more noise than lines.
WORST_PRECISION = 0.15
#: The time zero dominates the errors if the precision is worse than the first number, and the second times the noise.
_UNFIXED_PRECISION, _UNFIXED_RATIO = 0.03, 1.5
#: From this error on, a velocity scale that the analyzer's rates share is taken for a wrong unit of time.
_LARGE_SCALE_ERROR = 0.03
#: A pulse that the fit brings back this near to the declared one needs no remark.
_SAME_TIME_ZERO_NS = 1.0
#: A time zero beyond this share of its limit is held by that limit.
_AT_THE_LIMIT = 0.95
#: Earlier bunches that are followed for fewer lifetimes than this leave out over an eighth of a free nucleus's decay.
_LEAST_SPAN = 2.0


@dataclass(frozen=True)
class Presentation:
    """The grid and the line fits of one update, from which the next one starts."""

    grid: Grid
    curves: Curves


def too_few_photons(
    histogram: Histogram, setup: Setup, photons: float, needed: float, notes: tuple[str, ...] = ()
) -> Spectrum:
    """A spectrum with no curves. Its metadata says about how many photons are `needed`, if that is known."""
    text = f"Too few photons for a spectrum: {photons:,.0f} in the time window, background included. Keep counting."
    known = {"photons_needed": round(needed)} if np.isfinite(needed) else {}
    return Spectrum.blank(
        histogram, setup, status=Status.TOO_FEW_PHOTONS, method="causal", warnings=(text, *notes), metadata=known
    )


def _fitted_counts(solution: Solution) -> Array:
    """The expected counts in the aligned histogram's own bins; NaN in those that the fit leaves out."""
    likelihood, histogram = solution.posterior.likelihoods[0], solution.data.histograms[0]
    binning, designs = solution.data.model.binning(0, OWN)
    inputs = {stage: one.matrix @ solution.estimate.instrument[one.places] for stage, one in designs.items()}
    bins = binning.bins(likelihood.counts.flux, late=bool(len(likelihood.model.late_terms)))
    known = solution.predictions[0].intensity
    prediction = Prediction(likelihood.model, bins, known.modes, inputs, known)
    channels, times = binning.channels.members, binning.times.members
    by_row = np.full((len(histogram.counts), prediction.by_row.shape[1]), np.nan, prediction.by_row.dtype)
    by_column = np.full((histogram.counts.shape[1], by_row.shape[1]), np.nan, by_row.dtype)
    by_row[channels], by_column[times] = prediction.by_row, prediction.by_column
    if scatter := solution.posterior.prior.gain_scatter:
        precision = binning.axes.durations / scatter[0]
        observed = np.isin(np.arange(len(by_row)), channels) @ histogram.counts.astype(by_row.dtype)
        expected = np.maximum(by_column @ prediction.by_row.sum(axis=0), 0)
        by_column *= ((observed + precision) / (expected + precision))[:, None]
    fitted = by_row @ by_column.T
    return np.maximum(fitted, 1e-6 * solution.data.photons / fitted.size, out=fitted)


def setup_remarks(histogram: Histogram, setup: Setup) -> list[str]:
    """What the user should know about the counts and the set-up, whatever the method."""
    remarks = []
    if unexposed := int(histogram.counts[histogram.exposure_s == 0].sum()):
        remarks.append(f"{unexposed} photons lie in channels with no exposure, and were left out of the fit.")
    if setup.isotope.name != "57Fe" and setup.analyzer == Analyzer():
        shift_mm_s = setup.analyzer.center * setup.isotope.linewidth_mm_s
        remarks.append(
            f"The analyzer is the default one for 57Fe, but the isotope is {setup.isotope.name}. The counts cannot "
            f"show its centre, which is taken as {shift_mm_s:.2f} mm/s: if it lies elsewhere, all line positions "
            "are off by the difference. Declare your own, with Analyzer(strength, center) or an [analyzer] table."
        )
    return remarks


def _model_remarks(solution: Solution) -> list[str]:
    geometry, options, remarks = solution.geometry, solution.geometry.setup.fit, []
    if geometry.widen > 1:
        remarks.append("The sample has lines beyond the scan range. They are modelled but not shown: widen the scan.")
    if geometry.time_zero_limit and abs(time_zero_of(solution)) > _AT_THE_LIMIT * geometry.time_zero_limit:
        remarks.append("The time zero is at the limit of what is fitted. Find the prompt peak, and set time_zero_ns.")
    if len(geometry.segments) > 1 and geometry.span < _LEAST_SPAN:
        remarks.append(
            "The bunches follow too closely for all earlier ones to be modelled, and the nuclei outlive them."
        )
    if options.free_analyzer:
        remarks.append(
            "With a free analyzer, a common shift of sample and analyzer in energy cannot be seen: "
            "the analyzer's centre is held as declared. The analyzer is measured only within the time window."
        )
    if options.modes > 1:
        remarks.append(
            "Two modes are known only up to a mixing. The first is the one that holds all of R∞; the second, in "
            "extras['second_mode'], has an arbitrary overall phase. The total transmission is the sum of both."
        )
    return remarks


def _false_calibration(found: Findings, setup: Setup) -> str | None:
    """Why a fit that explains the counts is not to be believed, if its instrument cannot be the real one."""
    scale, _ = found.parameters.get("velocity_scale", (1.0, 0.0))
    rates = [
        found.parameters[f"analyzer_{name}"][0] / getattr(setup.analyzer, name)
        for name in ("strength", "width")
        if f"analyzer_{name}" in found.parameters
    ]
    if abs(scale - 1) > _LARGE_SCALE_ERROR and rates and all(abs(rate - scale) < abs(rate - 1) for rate in rates):
        return (
            f"Bad fit: the velocities and the analyzer's rates are all {scale:.3f} times the declared ones, as they "
            "are when the delays must be multiplied by that. Check the unit of time. If the times are in the "
            "digitizer's channels, give their width as time_step_ns in [axes]."
        )
    if found.impossible:
        return (
            "Bad fit: the counts are explained only by values that no instrument can have "
            f"({', '.join(found.impossible)}). Something else is wrong: look for a second polarization or a sample "
            "that changed."
        )
    return None


def _pulse_remarks(setup: Setup, alignment: Alignment, found: Findings) -> list[str]:
    pulse = alignment.pulse
    if not pulse.found_from:
        return list(alignment.notes)
    time_zero_ns = found.parameters.get("time_zero_ns", (pulse.time_zero_ns,))[0]
    if pulse.direction > 0 and abs(time_zero_ns - (setup.time_zero_ns or 0.0)) < _SAME_TIME_ZERO_NS:
        return list(alignment.notes)
    return [replace(pulse, time_zero_ns=time_zero_ns).in_words(setup.time_zero_ns or 0.0), *alignment.notes]


def grid_for(histogram: Histogram, setup: Setup, alignment: Alignment, solution: Solution) -> Grid:
    """The window ends at the last edge. If the pulse had to be found, that edge counts from the fitted time zero."""
    geometry = solution.geometry
    end = geometry.last - (time_zero_of(solution) if alignment.pulse.found_from else 0.0)
    detuning = detuning_grid(histogram, setup)
    low, high = supported_range(solution.data.histograms[0], setup)
    return Grid(geometry, detuning, (max(low, detuning[0]), min(high, detuning[-1])), end)


def present(
    histogram: Histogram,
    setup: Setup,
    alignment: Alignment,
    track: Track,
    earlier: Presentation | None,
    normalization: str | None,
    quick: bool,
) -> tuple[Spectrum, Presentation]:
    """The spectrum of the recorded `histogram`, in the `normalization` of an earlier one if that still suits."""
    solution, geometry = track.solution, track.solution.geometry
    if earlier is not None and earlier.grid.geometry is not geometry:
        earlier = None
    grid = grid_for(histogram, setup, alignment, solution) if earlier is None else earlier.grid
    # Lines are chosen anew after a check, and when a quick update has had to renew the Fisher matrix.
    renewed = quick and solution.is_fine and solution.information_photons == solution.posterior.photons
    lines = earlier.curves if earlier is not None and track.updates and not renewed else None
    result = curves(solution, track.time_zero_systematic, grid, lines, normalization, quick and not renewed)
    presentation, found = Presentation(grid, result), findings(solution)
    if "time_zero_ns" in found.parameters:
        error_ns = result.time_zero_error * geometry.lifetime_ns
        found.parameters["time_zero_ns"] = found.parameters["time_zero_ns"][0], error_ns

    if not solution.misfit < MISFIT_LIMIT:
        distance = f"{solution.misfit:.0f} standard deviations"
        head = f"Bad fit: the counts lie {distance} from the model, so the error bars do not hold."
        verdict, found = [head, *filter(None, [track.cause])], Findings(found.parameters)
    elif not result.noise < WORST_PRECISION:
        needed = solution.data.photons * (result.noise / WORST_PRECISION) ** 2
        return too_few_photons(histogram, setup, solution.data.photons, needed, alignment.notes), presentation
    elif track.hidden_mode:
        head = "Bad fit: one response explains the counts only with earlier bunches that are too bright."
        verdict, found = [head, SECOND_MODE], Findings(found.parameters)
    else:
        verdict = list(filter(None, [_false_calibration(found, setup)]))
    remarks = [*setup_remarks(histogram, setup), *_model_remarks(solution), *_pulse_remarks(setup, alignment, found)]
    if result.fields["precision"] > max(_UNFIXED_PRECISION, _UNFIXED_RATIO * result.noise):
        remarks.append(
            "The counts do not fix the time zero, so the slope of the phase is uncertain; the amplitude is not. Scan "
            "wider, or calibrate on a standard such as α-Fe, and use its calibrated_setup()."
        )
    if not verdict:
        remarks += [f"Large flaw: {one.text}. To mend it, {one.advice}." for _, one in found.found if one.advice]

    extras = {} if result.second_mode is None else {"second_mode": result.second_mode}
    if setup.fit.free_analyzer:
        inputs = solution.posterior.likelihoods[0].inputs(solution.estimate.instrument)[Stage.ANALYZER]
        extras["analyzer"] = geometry.analyzer.transmission(inputs, grid.detuning, geometry.last)
    report = InstrumentReport(
        tuple(one.text for _, one in found.found), tuple(found.lasting), instrument_curves(solution)
    )
    spectrum = Spectrum.blank(
        histogram,
        setup,
        method="causal",
        status=Status.BAD_FIT if verdict else Status.OK,
        misfit_sigma=solution.misfit,
        supported=grid.supported,
        parameters=found.parameters,
        instrument=report if setup.fit.self_calibrate else None,
        warnings=(*verdict, *remarks),
        extras=extras,
        fitted=alignment.restore(_fitted_counts(solution), histogram, setup),
        tis=tis_curve(solution.data.histograms[0], geometry.setup, grid.detuning, setup.fit.tis_window_ns),
        window_ns=((grid.end - geometry.last + geometry.first) * geometry.lifetime_ns, grid.end * geometry.lifetime_ns),
        **result.fields,
    )
    return spectrum, presentation
