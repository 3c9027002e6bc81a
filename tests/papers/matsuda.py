"""The simulation study of Matsuda (2013), section 5.1.

``python -m tests.papers.matsuda`` runs a small version, and ``--full`` the paper's 100 replicates.
That prints, in about five minutes, the tables that docs/validation/points.md sums up.
"""

import argparse
from dataclasses import replace

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist

from localcov.methods.spectral.scattered import local_fit, splines
from localcov.methods.spectral.scattered.splines import Surfaces
from localcov.methods.spectral.scattered.survey import Survey
from localcov.methods.spectral.scattered.whittle import NAMES
from localcov.numerics import matern
from localcov.points.places import Ground, Sample
from localcov.simulate.covariances import draw_at

POINTS, BANDWIDTH, FREQUENCIES = 8000, 4.0, 1000
MESH = np.stack(np.meshgrid(*[np.arange(5.0, 26, 2)] * 2, indexing="ij"), axis=-1).reshape(-1, 2)
DIAGONAL = [0, 36, 60]  # The rows of MESH at (5, 5), (11, 11) and (15, 15).

# The paper's Table 1, by parameter and coefficient: truth, median, 5% and 95%.
COEFFICIENTS = (0, 0), (0, 1), (1, 2)
TABLE_1 = np.array([
    [[2.85, 2.10, 1.50, 3.58], [1.77, 1.62, 0.93, 2.91], [0.60, 0.68, 0.19, 1.56]],
    [[17.53, 17.60, 10.48, 32.61], [16.49, 12.22, 5.33, 33.81], [27.39, 19.26, 9.05, 36.13]],
    [[3.39, 4.72, 3.35, 7.17], [3.02, 2.68, 1.64, 4.90], [4.59, 4.07, 1.69, 8.23]],
    [[1.87, 2.11, 1.75, 2.48], [1.93, 2.12, 1.76, 2.62], [3.63, 3.50, 2.66, 4.10]],
])  # fmt: skip


def truth(xy):
    """Equation (15): nu, variance, range and nugget."""
    bump = np.exp(-((xy - 15) ** 2).sum(axis=1, keepdims=True) / 100)
    return [2, 10, 2, 1] + bump * [-1.5, 20, 3, 3]


def in_papers_basis(on_mesh):
    """The coefficients that Table 1 shows, of surfaces given on `MESH`, by least squares."""
    knots = np.arange(-5.0, 36, 5)
    x, y = (
        np.nan_to_num([BSpline.basis_element(knots[i : i + 5], False)(along) for i in range(5)])
        for along in MESH.T
    )
    basis = (x[:, None] * y).reshape(25, -1).T
    return (np.linalg.pinv(basis) @ on_mesh)[..., [5 * p + q for p, q in COEFFICIENTS], :]


def exact_fields(xy, rng, count):
    """From the dense covariance of Paciorek and Stein, which owes nothing to our simulation."""
    nu, variance, range_, nugget = truth(xy).T
    length = range_ / (2 * np.sqrt(nu))
    own = np.sqrt(variance / special.gamma(nu)) * length
    covariance = np.zeros((len(xy), len(xy)))
    for start in range(0, len(xy), 200):
        rows, columns = slice(start, start + 200), slice(0, start + 200)
        order = (nu[rows, None] + nu[columns]) / 2
        squared = (length[rows, None] ** 2 + length[columns] ** 2) / 2
        shape = matern.correlation(
            cdist(xy[rows], xy[columns]), order, 2 * np.sqrt(order * squared)
        )
        size = np.outer(own[rows], own[columns]) * special.gamma(order) / squared
        covariance[rows, columns] = size * shape
    covariance[np.diag_indices(len(xy))] += nugget
    factor = linalg.cholesky(covariance.T, overwrite_a=True)
    return factor.T @ rng.standard_normal((len(xy), count))


def run_layout(seed, count, full):
    """``count`` fields on one set of points, which share the orthogonalisations.

    Gives, for each method, estimates and relative errors by replicate, place of `MESH` and
    parameter. Unless ``full``, the fields are our own and local fits are on `DIAGONAL` only.
    """
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 30, (POINTS, 2))
    values = exact_fields(xy, rng, count) if full else draw_at(xy, truth(xy), rng, count)
    survey = Survey(Sample.of(Ground(), xy, values))
    job = local_fit.Job(survey, {}, BANDWIDTH)
    jobs = {"classic": replace(job, classic=True, frequencies=FREQUENCIES), "debiased": job}
    results = {method: np.full((2, count, len(MESH), 4), np.nan) for method in (*jobs, "spline")}

    rows = slice(None) if full else DIAGONAL
    for method, each in jobs.items():
        measured = local_fit.measure_places(MESH[rows], each)
        for field in range(count):
            found = local_fit.fit_measured(measured, each, field)
            results[method][:, field][:, rows] = found["parameters"], found["errors"]

    centres = splines.centres(survey)
    measured = local_fit.measure_places(centres, job)
    surfaces = Surfaces(survey.ground, xy, None, BANDWIDTH)
    for field in range(count):
        usable, bands = local_fit.usable_bands(measured, field)
        found = splines.SplineFit(job, centres[usable], bands, surfaces).at(MESH)
        results["spline"][:, field] = found["parameters"], found["errors"]
    return results


def band(estimates):
    """Median, 5% and 95%, on a new last axis."""
    return np.moveaxis(np.quantile(estimates, [0.5, 0.05, 0.95], axis=0), 0, -1)


def holds(bands, true):
    return (bands[..., 1] <= true) & (true <= bands[..., 2])


def coverage(estimates, errors):
    """The share of 95% intervals, on the scale of logarithms, that hold each true parameter."""
    fitted = np.isfinite(estimates).all(axis=-1)
    return (np.abs(np.log(estimates / truth(MESH))) < 1.96 * errors)[fitted].mean(axis=0)


def _table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |")
    print()


def _cell(found, true):
    text = "{:.2f} ({:.2f} to {:.2f})".format(*found)
    return text if holds(found, true) else f"{text} †"


def report(results):
    true = truth(MESH)
    bands = {method: band(found[0]) for method, found in results.items()}
    rows = [
        [name, "{:g}, {:g}".format(*MESH[place]), f"{true[place, which]:.2f}"]
        + [_cell(found[place, which], true[place, which]) for found in bands.values()]
        for which, name in enumerate(NAMES)
        for place in DIAGONAL
    ]
    _table(["parameter", "place", "truth", *results], rows)

    mapped = [method for method in ("spline", "debiased") if np.isfinite(bands[method]).all()]
    ours = [band(in_papers_basis(results[method][0])) for method in mapped]
    rows = [
        [name, f"θ{p}{q}", f"{paper[0]:.2f}"]
        + [_cell(found, paper[0]) for found in (paper[1:], *(each[row, which] for each in ours))]
        for which, name in enumerate(NAMES)
        for row, ((p, q), paper) in enumerate(zip(COEFFICIENTS, TABLE_1[which], strict=True))
    ]
    _table(["parameter", "coefficient", "truth", "paper", *mapped], rows)

    rows = []
    for method, (estimates, errors) in results.items():
        fitted = np.isfinite(bands[method]).all(axis=(1, 2))
        inside = holds(bands[method], true).sum(axis=0)
        error = np.sqrt(np.nanmean(np.log(estimates / true) ** 2, axis=(0, 1)))
        rows += [
            [method, f"places of {fitted.sum()} whose range holds the truth", *map(str, inside)],
            ["", "RMSE of the logarithm", *(f"{each:.2f}" for each in error)],
            ["", "95% intervals that cover", *(f"{s:.0%}" for s in coverage(estimates, errors))],
        ]
    _table(["method", "", *NAMES], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    full = parser.parse_args().full
    layouts = [run_layout(seed, 50, full) for seed in ((1, 2) if full else (1,))]
    print(f"{50 * len(layouts)} replicates on {len(layouts)} sets of {POINTS} points\n")
    report({key: np.concatenate([each[key] for each in layouts], axis=1) for key in layouts[0]})


if __name__ == "__main__":
    main()
