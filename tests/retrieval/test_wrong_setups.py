"""Set-ups that are wrong on purpose: flagged if the instrument is taken as declared, and right if it is refined."""

from dataclasses import replace

import numpy as np
import pytest
from solver_cases import SMALL, errors, with_fit

from nprs_bluesky import (
    Analyzer,
    DriveMotion,
    NPRSError,
    TabulatedAnalyzer,
    expected_histogram,
    reconstruct,
    simulate_histogram,
    true_response,
)
from nprs_bluesky.counting.drift import drift_sigma
from nprs_bluesky.data.goodness import worst_misfit_sigma
from nprs_bluesky.simulation.simulator import expected_time_spectrum

DECLARED = with_fit(SMALL, self_calibrate=False)


def measured(sample="alpha-fe", **truth):
    """Counts from a beamline that differs from SMALL, with the velocities that SMALL declares."""
    histogram = simulate_histogram(sample, replace(SMALL, **truth), photons=3e6)
    return replace(histogram, velocity_mm_s=SMALL.drive.velocity_mm_s)


def assert_flagged(histogram, cause, setup=DECLARED):
    spectrum = reconstruct(histogram, setup)
    assert spectrum.status == "bad fit"
    assert cause in spectrum.warnings[1]


def assert_right(spectrum, **truths):
    assert spectrum.fit_ok
    assert errors(spectrum, "alpha-fe")[2] < 2
    for name, truth in truths.items():
        value, error = spectrum.parameters[name]
        assert abs(value - truth) < 4 * error < 0.1 * truth, name


def test_analyzer_strength_and_width():
    histogram = measured(analyzer=Analyzer(5.5, -1.03, 1.6))
    assert_flagged(histogram, "analyzer")
    refined = reconstruct(histogram, with_fit(DECLARED, refine=("strength", "width")))
    assert_right(refined, analyzer_strength=5.5, analyzer_width=1.6)
    assert_right(reconstruct(histogram, SMALL), analyzer_strength=5.5, analyzer_width=1.6)


def test_wrong_exposures_are_named():
    histogram = simulate_histogram("alpha-fe", SMALL, photons=1e6, exposure_s=1 - 0.5 * (np.arange(192) // 8 == 5))
    assert_flagged(replace(histogram, exposure_s=np.ones(192)), "exposures are not as given", SMALL)


def test_velocity_scale():
    histogram = measured(drive=DriveMotion("triangle", 6.18, channels=192))
    assert_flagged(histogram, "velocity scale")
    assert_right(reconstruct(histogram, with_fit(DECLARED, refine="velocity_scale")), velocity_scale=1.03)
    assert_right(reconstruct(histogram, SMALL), velocity_scale=1.03)


def test_phase_lag():
    sine = replace(SMALL, drive=DriveMotion("sine", 6.0, channels=192))
    lagging = simulate_histogram("alpha-fe", replace(sine, drive=replace(sine.drive, phase_deg=-1.5)), photons=3e6)
    histogram = replace(lagging, velocity_mm_s=sine.drive.velocity_mm_s)
    assert_flagged(histogram, "phase lag")
    assert_right(reconstruct(histogram, with_fit(sine, refine="phase_lag")), phase_lag_deg=1.5)


def test_phase_lag_needs_unfolded_channels():
    histogram = simulate_histogram("alpha-fe", SMALL, photons=1e4, velocity_mm_s=np.linspace(-6, 6, 100))
    with pytest.raises(NPRSError, match="unfolded"):
        reconstruct(histogram, with_fit(SMALL, refine="phase_lag"))


@pytest.fixture(scope="module")
def split():
    """An analyzer whose line is split in two, and counts taken with it."""
    detuning = np.linspace(-200, 200, 8001)
    values = 0.8j * Analyzer(2.3, -2.53).transmission(detuning) * Analyzer(2.3, 0.47).transmission(detuning)
    analyzer = TabulatedAnalyzer(detuning, values.real, values.imag)
    np.testing.assert_allclose(analyzer.transmission(detuning), values / 0.8j, atol=1e-3)
    return analyzer, measured(analyzer=analyzer)


def test_tabulated_analyzer(split):
    analyzer, histogram = split
    assert not reconstruct(histogram, DECLARED).fit_ok
    assert_right(reconstruct(histogram, replace(SMALL, analyzer=analyzer)))


def test_free_analyzer(split):
    analyzer, histogram = split
    spectrum = reconstruct(histogram, with_fit(SMALL, free_analyzer=True))
    assert_right(spectrum)
    assert "shift" in spectrum.warnings[0]
    truth, declared = (one.transmission(spectrum.detuning) for one in (analyzer, SMALL.analyzer))
    assert np.linalg.norm(spectrum.extras["analyzer"] - truth) < 0.7 * np.linalg.norm(declared - truth)


def test_thickness_distribution():
    uneven = Analyzer(thickness_spread=0.35)
    histogram = measured(analyzer=uneven)
    assert not reconstruct(histogram, DECLARED).fit_ok
    assert_right(reconstruct(histogram, replace(SMALL, analyzer=uneven)))


def test_two_polarizations():
    wide = replace(SMALL, drive=None)
    histogram = simulate_histogram("alpha-fe-faraday", wide, photons=3e6)
    assert_flagged(histogram, "second polarization", SMALL)
    spectrum = reconstruct(histogram, with_fit(wide, modes=2))
    truth = np.abs(true_response("alpha-fe-faraday", wide, spectrum.detuning)) ** 2
    assert spectrum.fit_ok
    assert np.abs(spectrum.transmission - truth[0]).mean() < 0.02
    assert np.abs(np.abs(spectrum.extras["second_mode"]) ** 2 - truth[1]).mean() < 0.3 * truth[1].mean()


def test_time_spectrum_sharpens_the_result_and_a_wrong_one_is_flagged():
    histogram = simulate_histogram("alpha-fe", SMALL, photons=1e5)

    def with_time_spectrum(sample):
        bare = expected_time_spectrum(sample, SMALL, photons=2e6, background=0.01)
        counts = np.random.default_rng(0).poisson(bare.counts[0])
        return reconstruct(histogram, SMALL, time_spectrum=(bare.time_edges_ns, counts))

    both = with_time_spectrum("alpha-fe")
    assert_right(both)
    assert both.precision < 0.9 * reconstruct(histogram, SMALL).precision
    assert not with_time_spectrum("doublet").fit_ok


@pytest.mark.parametrize("photons", [3e3, 1e5, 1e8])
def test_noise_alone_is_neither_misfit_nor_drift(photons):
    mean, rng = expected_histogram("alpha-fe", SMALL, photons=photons), np.random.default_rng(0)
    for _ in range(15):
        earlier, recent = (replace(mean, counts=rng.poisson(share * mean.counts)) for share in (1, 0.1))
        assert worst_misfit_sigma(earlier.counts, mean.counts, 0) < 4
        assert drift_sigma(earlier, recent) < 4


def test_a_changed_sample_is_drift():
    earlier = simulate_histogram("alpha-fe", SMALL, photons=1e5)
    assert drift_sigma(earlier, simulate_histogram("alpha-fe-random", SMALL, photons=1e4)) > 10


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_trial_that_diverges_has_an_infinite_misfit(value):
    expected = np.full((12, 12), 5.0)
    expected[3] = value
    assert worst_misfit_sigma(np.full((12, 12), 5), expected, 0) == np.inf
