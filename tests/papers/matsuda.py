"""The simulation study of Matsuda (2013), section 5.1.

``python -m tests.papers.matsuda`` runs a small version, and ``--full`` the paper's 100 replicates.
Both print the tables of docs/points.md.
"""

import argparse
from dataclasses import replace

import dask
import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist

from localcov.models import matern
from localcov.points import local_fit, spline_fit
from localcov.points.ground import Ground
from localcov.points.places import Sample
from localcov.points.surfaces import Surfaces
from localcov.points.whittle import NAMES
from localcov.points.windows import Survey
from localcov.simulate.points import draw

POINTS, BANDWIDTH, FREQUENCIES = 8000, 4.0, 1000
DIAGONAL = np.array([[5.0, 5], [10, 10], [15, 15]])
MESH = np.stack(np.meshgrid(*[np.arange(5.0, 26, 2)] * 2, indexing="ij"), axis=-1).reshape(-1, 2)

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


def run_layout(seed, count, exact, methods=("classic", "local", "spline")):
    """``count`` fields on one set of points, which share the orthogonalisations.

    Gives, for each method, estimates and relative errors by replicate, place and parameter.
    The places are `DIAGONAL`, and for the spline `MESH` after it.
    """
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 30, (POINTS, 2))
    values = exact_fields(xy, rng, count) if exact else draw(xy, truth(xy), rng, count)
    survey = Survey.of(Sample.of(Ground(), xy, values))
    job = local_fit.Job(survey, {}, BANDWIDTH)
    jobs = {"classic": replace(job, classic=True, frequencies=FREQUENCIES), "local": job}
    fits = {}
    for method in methods:
        if method == "spline":
            centres = spline_fit.centres(survey)
            measured = local_fit.measure_places(centres, job)
            surfaces = Surfaces.over(survey.ground, xy, None, BANDWIDTH)
            found = (spline_fit.fit(job, centres, measured, surfaces, i) for i in range(count))
            fits[method] = [fit.at(np.vstack([DIAGONAL, MESH])) for fit in found]
        else:
            measured = local_fit.measure_places(DIAGONAL, jobs[method])
            fits[method] = [local_fit.fit_measured(measured, jobs[method], i) for i in range(count)]
    return {
        method: np.array([[fit["parameters"], fit["errors"]] for fit in found]).swapaxes(0, 1)
        for method, found in fits.items()
    }


def band(estimates):
    """Median, 5% and 95%, on a new last axis."""
    return np.moveaxis(np.quantile(estimates, [0.5, 0.05, 0.95], axis=0), 0, -1)


def _cell(true, median, low, high):
    return f"{median:.2f} ({low:.2f} to {high:.2f}){'' if low <= true <= high else ' †'}"


def report(results):
    print("| parameter | place | truth | paper's likelihood | local | spline |")
    print("| --- | --- | --- | --- | --- | --- |")
    for which, name in enumerate(NAMES):
        for place, true in enumerate(truth(DIAGONAL)[:, which]):
            cells = [_cell(true, *band(found[0, :, place, which])) for found in results.values()]
            x, y = DIAGONAL[place]
            print(f"| {name} | {x:g}, {y:g} | {true:.2f} | {' | '.join(cells)} |")

    print("\n| parameter | coefficient | truth | paper | spline |\n| --- | --- | --- | --- | --- |")
    ours = band(in_papers_basis(results["spline"][0, :, len(DIAGONAL) :]))
    for which, name in enumerate(NAMES):
        for row, (p, q) in enumerate(COEFFICIENTS):
            true = TABLE_1[which, row, 0]
            cells = _cell(*TABLE_1[which, row]), _cell(true, *ours[row, which])
            print(f"| {name} | θ{p}{q} | {true:.2f} | {' | '.join(cells)} |")

    print(f"\n| 95% intervals that cover | {' | '.join(NAMES)} |\n|{' --- |' * 5}")
    for method, (estimates, errors) in results.items():
        true = truth(np.vstack([DIAGONAL, MESH]))[: estimates.shape[1]]
        covered = (np.abs(np.log(estimates / true)) < 1.96 * errors).mean(axis=(0, 1))
        print(f"| {method} | {' | '.join(f'{share:.0%}' for share in covered)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    full = parser.parse_args().full
    with dask.config.set(scheduler="sync"):
        layouts = [run_layout(seed, 25, full) for seed in range(1, 5 if full else 2)]
    print(f"{25 * len(layouts)} replicates on {len(layouts)} sets of {POINTS} points\n")
    report({key: np.concatenate([each[key] for each in layouts], axis=1) for key in layouts[0]})


if __name__ == "__main__":
    main()
