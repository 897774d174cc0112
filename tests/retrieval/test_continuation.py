"""The best estimate where the sample is not a few resolved natural lines, and what a spectrum offers an outside fit."""

from dataclasses import replace

import numpy as np
import pytest
from common import error_against
from scipy.stats import binom
from solver_cases import BUNCHES, SMALL, errors

from nprs_bluesky import DriveMotion, Setup, doublet, reconstruct, sextet, simulate_histogram, singlet, true_response
from nprs_bluesky.retrieval.continuation.line_fit import Window
from nprs_bluesky.retrieval.forward.geometry import Geometry


def best_estimate(sample, setup):
    """The spectrum, its error, that over the claimed error, and the error of stopping at the window."""
    spectrum = reconstruct(simulate_histogram(sample, setup, photons=1e7), setup)
    error, cut = (
        error_against(one, sample) for one in (spectrum, replace(spectrum, response=spectrum.response_window))
    )
    return spectrum, error, error * np.linalg.norm(spectrum.response) / np.linalg.norm(spectrum.sigma), cut


def test_gaussian_lines_are_continued():
    spectrum, error, pull, cut = best_estimate(doublet(12, 2.0, splitting_spread_mm_s=0.15), SMALL)
    assert "Gaussian" in spectrum.continuation
    assert error < cut / 3
    assert pull < 2


def test_a_narrow_line_on_a_broad_one_is_continued():
    """A single line with a faint neighbour fits the window as well, and leaves an error of 1.6%."""
    setup = Setup(bunch_period_ns=165.2, drive=DriveMotion("triangle", 6, channels=200), fit={"threads": 1})
    narrow = doublet(6, 1.75, splitting_spread_mm_s=0.03)
    broad = doublet(6, 1.2, shift_mm_s=0.28, splitting_spread_mm_s=0.35)
    _, error, pull, _ = best_estimate(narrow + broad, setup)
    assert error < 0.01
    assert pull < 2


def on_a_beamline(period_ns, amplitude_mm_s):
    drive = DriveMotion("sine", amplitude_mm_s, channels=32 * amplitude_mm_s)
    return Setup(bunch_period_ns=period_ns, time_resolution_ns=0.6, drive=drive, fit={"threads": 1})


@pytest.mark.parametrize("step_t", [2.0, 2.6])
def test_lines_that_come_back_in_step_past_the_window(step_t):
    """The outer lines of an alloy's neighbour shells cancel late in the window, and revive under the next bunch."""
    solutes = np.arange(9)
    alloy = sextet(25, 33 - step_t * solutes, field_weights=binom.pmf(solutes, 8, 0.22))
    spectrum, _, pull, _ = best_estimate(alloy, on_a_beamline(165.2, 9))
    window, _, window_pull = errors(spectrum, alloy)
    assert spectrum.fit_ok
    assert window < 0.006
    assert window_pull < 2
    assert pull < 2


def test_a_gaussian_alloy_is_an_absorber_at_rest_whose_errors_are_not_overstated():
    alloy = sextet(30, 27, field_spread_t=1.5) + doublet(8, 1.2, splitting_spread_mm_s=0.25, shift_mm_s=0.3)
    spectrum, error, pull, _ = best_estimate(alloy, on_a_beamline(165.2, 9))
    assert spectrum.continuation.startswith("absorber with Gaussian spreads")
    assert error < 0.012
    assert 0.35 < pull < 2


def test_a_false_minimum_of_the_late_response_is_not_blamed_on_the_instrument():
    """Without a second start, a negative timing tail makes up the difference in this draw, which is a bad fit."""
    rng = np.random.default_rng(1044)
    sample = doublet(rng.uniform(4, 15), rng.uniform(0.5, 1), shift_mm_s=0.35)
    sample += doublet(rng.uniform(4, 15), rng.uniform(1.8, 2.8), shift_mm_s=1.1)
    setup = on_a_beamline(76.7, 6)
    spectrum = reconstruct(simulate_histogram(sample, setup, photons=10 ** rng.uniform(6, 7.7), seed=1044), setup)
    assert spectrum.fit_ok
    assert not spectrum.instrument.findings


def test_lines_that_a_short_period_does_not_resolve_have_honest_errors():
    setup = replace(BUNCHES, bunch_period_ns=76.7, window_ns=(10, 70))
    _, error, pull, cut = best_estimate(doublet(6, 0.9, shift_mm_s=0.2) + doublet(4, 2.1, shift_mm_s=1.0), setup)
    assert error < cut / 2
    assert pull < 2


def test_the_table_of_lines_and_the_covariance_hold_the_truth():
    sample = singlet(8, shift_mm_s=-1.0) + singlet(4, shift_mm_s=2.0, broadening_mm_s=0.1)
    spectrum = reconstruct(simulate_histogram(sample, SMALL, photons=1e6), SMALL)
    natural = SMALL.isotope.linewidth_mm_s
    for name, truth in {"position_mm_s": [-1, 2], "width_mm_s": [natural, natural + 0.1], "strength": [2, 1]}.items():
        assert (np.abs(spectrum.lines[name] - truth) < 4 * spectrum.lines[f"sigma_{name}"]).all(), name
    covariance, freedom = spectrum.covariance, 2 * len(spectrum.covariance.detuning) - 2
    right, wrong = (
        covariance.chi_squared(true_response(one, SMALL, covariance.detuning, window_end_ns=spectrum.window_ns[1]))
        for one in (sample, sample + singlet(0.2, shift_mm_s=0.5))
    )
    assert 0.3 * freedom < right < 1.7 * freedom < wrong


@pytest.mark.parametrize("seed", range(3))
def test_a_gaussian_absorber_is_the_same_in_time_and_in_frequency(seed):
    rng = np.random.default_rng(seed)
    geometry = Geometry(simulate_histogram("singlet", SMALL, photons=10), SMALL)
    window, detuning = Window(geometry), np.linspace(-40, 40, 41)
    # Broad enough to have decayed within the window, so that its transform is the whole response.
    lines = np.c_[rng.uniform(0.2, 0.6, 2), rng.uniform(-20, 20, 2), rng.uniform(25, 40, 2)]
    transform = geometry.window_transform(detuning + geometry.middle) @ window.project
    in_time, in_frequency = (
        window.gaussians.in_time(np.ones(1, complex), lines),
        window.gaussians.in_frequency(np.ones(1, complex), lines, detuning),
    )
    for one, other in zip(in_time, in_frequency, strict=True):
        np.testing.assert_allclose(transform @ one, other, atol=1e-4)
