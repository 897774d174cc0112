"""The default solver against the continuous-time simulator."""

import gc
import pickle
import subprocess
import sys
import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from solver_cases import BUNCHES, SMALL, errors, thinned, with_fit

from nprs_bluesky import (
    DriveMotion,
    Histogram,
    NPRSError,
    Setup,
    doublet,
    expected_histogram,
    reconstruct,
    relative_error,
    simulate_histogram,
    singlet,
    true_response,
)
from nprs_bluesky.retrieval.causal import solution_of
from nprs_bluesky.retrieval.inference.stages import refit
from nprs_bluesky.retrieval.reconstruct import update

DECLARED = with_fit(SMALL, self_calibrate=False)


def dark(detuning):
    """A response with no prompt part, like a cavity's at its very minimum."""
    return 3j / (detuning - 20 + 4j) + 2j / (detuning + 25 + 3j)


@pytest.fixture(scope="module")
def iron():
    return reconstruct(simulate_histogram("alpha-fe", SMALL, photons=3e6), SMALL)


@pytest.mark.parametrize(("folder", "names"), [("reference", []), ("rough", ["broad", "short"])])
def test_reference_cases(shared, folder, names):
    command = str(Path(sys.executable).with_name("nprs"))
    check = [sys.executable, "-B", shared / "reference/check.py", "--command", command]
    check += ["--cases", shared / folder, *names]
    run = subprocess.run(check, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize(
    ("sample", "continuation"), [("alpha-fe", "absorber"), ("moving-foil", "moved absorber"), (dark, "exponentials")]
)
def test_continuation_removes_the_window_ripples(sample, continuation):
    spectrum = reconstruct(simulate_histogram(sample, SMALL, photons=3e6), SMALL)
    window, best, pull = errors(spectrum, sample)
    assert spectrum.fit_ok
    assert ["time zero" in text for text in spectrum.warnings] == [True] * (sample is dark)
    assert spectrum.continuation.startswith(continuation)
    assert window < 0.01
    assert best < 0.012
    assert pull < 1.6


@pytest.mark.parametrize("choice", ["exponentials", "none"])
def test_error_of_the_best_estimate_holds_the_continuations(iron, choice):
    spectrum = reconstruct(iron.histogram, with_fit(SMALL, continuation=choice))
    claimed = np.linalg.norm(spectrum.sigma) / np.linalg.norm(spectrum.response)
    assert spectrum.continuation.startswith(choice)
    assert claimed > 3 * spectrum.precision
    assert 0.3 < errors(spectrum, "alpha-fe", reach=1)[1] / claimed < 2


WIDE_PRIORS = pytest.mark.xfail(
    strict=True, reason="The errors allow for flaws that this instrument lacks, so those of the phase cover 85%."
)


@pytest.mark.parametrize("setup", [DECLARED, pytest.param(SMALL, marks=WIDE_PRIORS)])
def test_error_bars_cover_two_draws_in_three(setup):
    mean, pulls = expected_histogram("alpha-fe", SMALL, photons=1e7), []
    for seed in range(12):
        spectrum = reconstruct(replace(mean, counts=np.random.default_rng(seed).poisson(mean.counts)), setup)
        truth = true_response("alpha-fe", SMALL, spectrum.detuning)
        truth *= np.vdot(spectrum.response, spectrum.response) / np.vdot(spectrum.response, truth)
        pulls.append(
            [
                (spectrum.amplitude - abs(truth)) / spectrum.sigma_amplitude,
                (spectrum.transmission - abs(truth) ** 2) / spectrum.sigma_transmission,
                np.angle(spectrum.response / truth) / spectrum.sigma_phase,
            ]
        )
    coverage = (np.abs(pulls) < 1).mean(axis=(0, 2))
    assert ((coverage > 0.58) & (coverage < 0.8)).all(), coverage


def test_the_prior_stays_near_the_response_when_it_is_chosen_away_from_the_minimum():
    """Unbounded, its variances run away, and the error bars can end up five times too large."""
    mean = expected_histogram("alpha-fe", SMALL, photons=1e7)
    solution = solution_of(reconstruct(replace(mean, counts=np.random.default_rng(0).poisson(mean.counts)), DECLARED))
    away = replace(solution, x=solution.x * np.random.default_rng(0).normal(1, 0.01, len(solution.x)))
    variance = refit(solution.data, away, map, new_fisher=True).posterior.prior.window[1:]
    assert variance.sum() < 30 * (np.abs(solution.estimate.window[0, 1:]) ** 2).sum()


def test_the_errors_of_a_sample_that_goes_dark_match_its_scatter():
    """In its late bins the likelihood's floor outweighs the counts, and the Fisher matrix alone overstates them."""
    setup = with_fit(DECLARED, time_zero=False)
    mean, spectra = expected_histogram(lambda detuning: 8j / (detuning - 5 + 8j), setup, photons=1e6), [None]
    for seed in range(30):
        counts = np.random.default_rng(seed).poisson(mean.counts)
        spectra.append(reconstruct(replace(mean, counts=counts), setup, spectra[-1]))
    amplitudes = np.abs([one.response_window for one in spectra[1:]])
    ratio = np.median(amplitudes.std(axis=0, ddof=1) / spectra[-1].sigma_amplitude_window)
    assert ratio == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(("sample", "time_zero_ns"), [("alpha-fe", -0.7), (doublet(5, 0.4), 1.5), (dark, 0.3)])
def test_beamline_with_undeclared_background_and_time_zero(sample, time_zero_ns):
    exposure = np.random.default_rng(0).uniform(0.5, 1, 192)
    flaws = {"background": 0.04, "time_zero_ns": time_zero_ns, "exposure_s": exposure}
    spectrum = reconstruct(simulate_histogram(sample, BUNCHES, photons=3e6, **flaws), BUNCHES)
    assert spectrum.fit_ok
    assert errors(spectrum, sample)[2] < 2.5
    for name, truth in (("time_zero_ns", time_zero_ns), ("background_fraction", 0.04)):
        value, error = spectrum.parameters[name]
        assert abs(value - truth) < 4 * error, name


@pytest.mark.parametrize("seed", [2, 4])
def test_the_error_of_the_background_allows_for_late_light_that_is_fitted_to_noise(seed):
    """A dark sample has next to no late response. By the covariance alone, these draws lie 3 to 6 errors too low."""
    flaws = {"background": 0.04, "time_zero_ns": 0.3, "exposure_s": np.random.default_rng(0).uniform(0.5, 1, 192)}
    spectrum = reconstruct(simulate_histogram(dark, BUNCHES, photons=3e6, seed=seed, **flaws), BUNCHES)
    value, error = spectrum.parameters["background_fraction"]
    assert abs(value - 0.04) < 2.5 * error < 0.02


@pytest.mark.parametrize("setup", [DECLARED, SMALL])
def test_channel_order_and_uneven_time_bins_do_not_matter(setup):
    edges = np.r_[np.arange(3, 40, 0.25), np.arange(40, 166, 1.5)]
    histogram = simulate_histogram("alpha-fe", SMALL, photons=1e6, time_edges_ns=edges)
    order = np.random.default_rng(0).permutation(192)
    per_channel = (histogram.velocity_mm_s, histogram.exposure_s, histogram.velocity_width_mm_s)
    shuffled = Histogram(histogram.counts[order], edges, *(values[order] for values in per_channel))
    first, second = reconstruct(histogram, setup), reconstruct(shuffled, setup)
    assert errors(first, "alpha-fe")[2] < 1.5
    assert np.max(np.abs(first.response_window - second.response_window) / first.sigma_window) < 0.2


def test_masked_bins_are_left_out(iron):
    counts = iron.histogram.counts.copy()
    counts[:, 90:93] += 200  # a spurious bunch at 48 to 49.5 ns
    spectrum = reconstruct(replace(iron.histogram, counts=counts), replace(SMALL, masked_ns=[(47.8, 49.6)]))
    assert spectrum.fit_ok
    assert np.isnan(spectrum.fitted[:, 89:94]).all()
    assert np.isfinite(spectrum.fitted[:, [88, 94]]).all()
    assert errors(spectrum, "alpha-fe")[2] < 1.5


@pytest.mark.parametrize(("isotope", "period"), [("119Sn", 96.0), ("151Eu", None), ("161Dy", 165.2), ("57Fe", 47.2)])
def test_other_isotopes_and_bunch_periods(isotope, period):
    width = Setup(isotope).isotope.linewidth_mm_s
    setup = replace(
        SMALL,
        isotope=isotope,
        bunch_period_ns=period,
        drive=DriveMotion("sine", (50 if isotope == "57Fe" else 25) * width, channels=192),
    )
    sample = doublet(10, 9 * width, isotope=isotope)
    spectrum = reconstruct(simulate_histogram(sample, setup, photons=2e6), setup)
    assert spectrum.fit_ok
    assert errors(spectrum, sample)[2] < 2


def test_lines_beyond_the_scan_are_modelled_and_named():
    setup = replace(SMALL, drive=DriveMotion("triangle", 3.0, channels=128))
    spectrum = reconstruct(simulate_histogram("alpha-fe-random", setup, photons=3e6), setup)
    assert any("scan range" in text for text in spectrum.warnings)
    assert spectrum.supported == pytest.approx((-31.5, 29.4), abs=0.1)
    assert errors(spectrum, "alpha-fe-random")[0] < 0.03


@pytest.mark.parametrize("setup", [SMALL, BUNCHES], ids=["isolated", "bunches"])
def test_warm_equals_cold(setup):
    histogram = simulate_histogram("alpha-fe", setup, photons=3e6, background=0.02)
    earlier = reconstruct(thinned(histogram, 1 / 1.1), setup)
    warm, cold = reconstruct(histogram, setup, start=earlier), reconstruct(histogram, setup)
    assert warm._warm.track.updates == 1
    assert np.sqrt(np.mean(np.abs((warm.response - cold.response) / cold.sigma) ** 2)) < 0.2
    assert np.sqrt(np.mean(np.abs((earlier.response - cold.response) / cold.sigma) ** 2)) > 0.2


@pytest.mark.parametrize(("sample", "normalization"), [("alpha-fe", "baseline"), (dark, "power")])
def test_a_live_plot_does_not_jump(sample, normalization):
    histograms = [simulate_histogram(sample, SMALL, photons=2e6)]
    for seed in range(6):
        histograms.insert(0, thinned(histograms[0], 0.55, seed))
    spectrum = None
    for histogram in histograms:
        earlier, spectrum = spectrum, reconstruct(histogram, SMALL, start=spectrum)
        assert spectrum.normalization.startswith(normalization)
        if earlier is not None:
            jump = np.linalg.norm(spectrum.response_window - earlier.response_window)
            assert jump < 2.5 * np.linalg.norm(earlier.sigma_window)


def test_baseline_is_one_in_the_wings():
    spectrum = reconstruct(simulate_histogram(singlet(10), SMALL, photons=3e6), SMALL)
    np.testing.assert_allclose(spectrum.response, true_response(singlet(10), SMALL, spectrum.detuning), atol=0.02)


def test_a_misleading_start_is_overcome(iron):
    spectrum = reconstruct(simulate_histogram(dark, SMALL, photons=3e6), SMALL, start=iron)
    assert spectrum.fit_ok
    assert errors(spectrum, dark)[0] < 0.01


def test_quick_updates_stay_within_a_fifth_of_an_error_bar_of_a_cold_solve():
    mean, random = expected_histogram("doublet", SMALL, photons=1e5), np.random.default_rng(0)
    counts, spectrum = 0, None
    for share in 0.1, 1, 1, 1, 1, 1, 0.3, 0.3, 0.3:
        counts = counts + random.poisson(share * mean.counts)
        histogram = replace(mean, counts=counts)
        spectrum = update(histogram, SMALL, spectrum, method="causal", quick=True)
        assert spectrum.fit_ok
    cold = reconstruct(histogram, SMALL)
    apart = relative_error(spectrum.response_window, cold.response_window) * np.linalg.norm(cold.response_window)
    assert apart < 0.2 * np.linalg.norm(cold.sigma_window)
    assert spectrum.precision == pytest.approx(cold.precision, rel=0.05)


def test_a_results_model_is_freed_without_the_garbage_collector():
    histogram = simulate_histogram("doublet", BUNCHES, photons=1e5)
    gc.disable()
    try:
        solution = solution_of(reconstruct(histogram, BUNCHES))
        likelihood = solution.posterior.likelihoods[0]
        large = [weakref.ref(one) for one in (likelihood.counts.binning, *likelihood.model.fields)]
        del solution, likelihood
        assert [reference() for reference in large] == [None] * 3
    finally:
        gc.enable()


def test_a_quick_update_leaves_a_wrong_minimum_and_says_that_it_is_unchecked(iron):
    histogram = simulate_histogram("doublet", SMALL, photons=3e6)
    spectrum = update(histogram, SMALL, iron, method="causal", quick=True)
    assert spectrum.fit_ok and not spectrum.checked
    assert errors(spectrum, "doublet")[2] < 2
    assert update(histogram, SMALL, spectrum, method="causal").checked


def test_a_start_from_another_scan_or_process_is_harmless(iron):
    other = replace(SMALL, time_bin_ns=1.0)
    assert reconstruct(simulate_histogram("alpha-fe", other, photons=1e6), other, start=iron).fit_ok
    copied = pickle.loads(pickle.dumps(iron))
    assert copied._warm is None
    np.testing.assert_allclose(reconstruct(iron.histogram, SMALL, start=copied).response, iron.response)


@pytest.mark.parametrize(("photons", "background"), [(1, 0), (200, 0), (700, 0.3), (1e5, 1.0)])
def test_noise_is_never_shown_as_a_spectrum(photons, background):
    histogram = simulate_histogram("alpha-fe", SMALL, photons=photons, background=background, seed=3)
    spectrum = reconstruct(replace(histogram, counts=histogram.counts + np.eye(*histogram.counts.shape, -191)), SMALL)
    assert spectrum.status == "too few photons"
    assert not spectrum.fit_ok
    assert np.isnan(spectrum.response).all()
    assert "Too few photons" in spectrum.warnings[0]


def test_residuals_are_normal_at_a_tenth_of_a_count_per_bin():
    spectrum = reconstruct(simulate_histogram("alpha-fe", SMALL, photons=6000), SMALL)
    assert spectrum.fit_ok
    assert spectrum.residuals.mean() == pytest.approx(0, abs=0.02)
    assert spectrum.residuals.std() == pytest.approx(1, abs=0.02)


def test_photons_without_exposure_are_reported(iron):
    exposure = np.r_[0, np.ones(191)]
    spectrum = reconstruct(replace(iron.histogram, exposure_s=exposure), SMALL)
    assert spectrum.fit_ok
    assert f"{iron.histogram.counts[0].sum()} photons lie in channels with no exposure" in spectrum.warnings[0]


def test_users_text_is_escaped(iron):
    named = replace(iron, metadata={"sample": "<b>foil</b>"})
    assert "&lt;b&gt;foil" in named._repr_html_()
    assert "<b>foil</b>" in repr(named)
    assert "absorber" in str(named)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": np.zeros((192, 324))}, "empty"),
        ({"exposure_s": np.zeros(192)}, "no exposure"),
        ({"velocity_mm_s": np.tile([-1.0, 1.0], 96)}, "different velocities"),
        ({"velocity_mm_s": np.linspace(-6000, 6000, 192)}, "past the limit"),
        ({"time_edges_ns": np.linspace(-200, 0, 325), "counts": np.ones((192, 324))}, "time bins lie after the pulse"),
        ({"time_edges_ns": np.linspace(3e-9, 165e-9, 325)}, "in ns"),
        ({"time_edges_ns": np.linspace(3e-3, 165e-3, 325)}, "in ns"),
        ({"counts": np.ones((324, 192))}, "transposed"),
        ({"counts": -np.ones((192, 324))}, "negative"),
    ],
)
def test_bad_input_is_named(iron, change, message):
    with pytest.raises(NPRSError, match=message):
        reconstruct(replace(iron.histogram, **change), SMALL)


def test_ten_billion_photons():
    spectrum = reconstruct(simulate_histogram("alpha-fe", Setup(), photons=1e10), Setup())
    assert spectrum.fit_ok
    assert errors(spectrum, "alpha-fe")[0] < 2e-4
