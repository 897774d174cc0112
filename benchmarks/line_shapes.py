"""Are the errors honest for samples whose lines the time window does not resolve?"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from cases import score
from scipy.stats import binom

from nprs_bluesky import DriveMotion, Setup, doublet, reconstruct, sextet, simulate_histogram

#: Each kind's median pull must lie in this range, and no pull may pass the last number.
MEDIAN_PULLS, WORST_PULL = (0.35, 2.0), 4.0


def narrow_on_broad(rng):
    """Two doublets with Gaussian spreads, whose upper lines coincide."""
    narrow, broad = rng.uniform(1, 2.4), rng.uniform(0.6, 1.2)
    shift = (narrow - broad) / 2 + rng.normal(0, 0.05)
    first = doublet(rng.uniform(4, 10), narrow, splitting_spread_mm_s=rng.uniform(0, 0.08))
    return first + doublet(rng.uniform(4, 10), broad, shift_mm_s=shift, splitting_spread_mm_s=rng.uniform(0.2, 0.45))


def gaussian_alloy(rng):
    magnetic = sextet(rng.uniform(10, 50), rng.uniform(20, 36), field_spread_t=rng.uniform(0.3, 3))
    spread, shift = rng.uniform(0.05, 0.4), rng.uniform(0, 0.6)
    return magnetic + doublet(rng.uniform(3, 12), rng.uniform(0.4, 2), splitting_spread_mm_s=spread, shift_mm_s=shift)


def binomial_alloy(rng):
    """Each solute atom among the eight nearest neighbours lowers the field by one step."""
    solutes = np.arange(9)
    fields, weights = 33 - rng.uniform(0.3, 3.2) * solutes, binom.pmf(solutes, 8, rng.uniform(0.03, 0.3))
    return sextet(rng.uniform(10, 50), fields, field_weights=weights, field_spread_t=rng.uniform(0, 0.3))


def glass(rng):
    """A flat, exponential or triangular distribution of the splitting, with a shift that follows it."""
    steps = np.arange(12)
    weights = [np.ones(12), np.exp(-steps / 3), 12.0 - steps][rng.integers(3)]
    thicknesses, excesses = rng.uniform(5, 25) * weights / weights.sum(), rng.uniform(0.01, 0.08) * steps
    least = rng.uniform(0.4, 2)
    pairs = zip(thicknesses, excesses, strict=True)
    parts = [doublet(thickness, least + excess, shift_mm_s=0.3 + excess / 5) for thickness, excess in pairs]
    return sum(parts[1:], parts[0])


def two_doublets(rng):
    ferric = doublet(rng.uniform(4, 15), rng.uniform(0.5, 1), shift_mm_s=0.35)
    return ferric + doublet(rng.uniform(4, 15), rng.uniform(1.8, 2.8), shift_mm_s=1.1)


#: The sample, the drive's amplitude in mm/s, and the bunch periods in ns.
KINDS = {
    "narrow on broad": (narrow_on_broad, 6, (153, 165.2, 192)),
    "Gaussian alloy": (gaussian_alloy, 12, (153, 165.2, 192)),
    "binomial alloy": (binomial_alloy, 9, (153, 165.2, 192)),
    "glass": (glass, 6, (153, 165.2, 192)),
    "short period": (two_doublets, 6, (76.7,)),
}


def trial(seed):
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    draw, amplitude_mm_s, periods_ns = KINDS[kind]
    sample, drive = draw(rng), DriveMotion("sine", amplitude_mm_s, channels=32 * amplitude_mm_s)
    setup = Setup(bunch_period_ns=rng.choice(periods_ns), time_resolution_ns=0.6, drive=drive, fit={"threads": 1})
    spectrum = reconstruct(simulate_histogram(sample, setup, photons=10 ** rng.uniform(6, 7.7), seed=seed), setup)
    return seed, kind, spectrum.fit_ok, [*score(spectrum, sample, True), *score(spectrum, sample, False)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--first", type=int, default=1000, help="seed")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        rows = list(pool.map(trial, range(options.first, options.first + options.cases)))
    misses = [row for row in rows if not row[2] or max(row[3][1::2]) > WORST_PULL]
    for seed, kind, fit_ok, (_, measured, _, best) in misses:
        print(f"MISS, seed {seed} {kind}: pulls {measured:.1f} and {best:.1f}{', bad fit' * (not fit_ok)}")
    print(f"{'median (worst)':18}{'measured, %':>14}{'pull':>14}{'best, %':>14}{'pull':>14}")
    medians = []
    for kind in KINDS:
        scores = np.array([row[3] for row in rows if row[1] == kind]).T * [[100], [1], [100], [1]]
        medians += list(np.median(scores[1::2], axis=1))
        print(f"{kind:18}" + "".join(f"{np.median(one):7.2f} ({one.max():4.1f})" for one in scores))
    errors, pulls = np.array([row[3][2:] for row in rows]).T
    log_score = np.mean(np.log(100 * errors / pulls) + pulls**2 / 2)
    print(f"log score of the best estimate: {log_score:.3f}. It is least for small errors that are rightly claimed.")
    sys.exit(bool(misses or min(medians) < MEDIAN_PULLS[0] or max(medians) > MEDIAN_PULLS[1]))


if __name__ == "__main__":
    main()
