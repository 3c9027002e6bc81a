"""`krige` beside PyKrige and GSTools with covariates, and beside GPBoost; and its probabilities.

OMP_NUM_THREADS=1 python -m tests.benchmarks.bench_krige_peers [drift] [noise] [chances] [gpboost]

``--jura FILE`` adds the 359 Swiss Jura soil samples, as a CSV with the columns that the R package
gstat gives them. GPBoost takes minutes, and runs only if it is named.
"""

import argparse
import os
import time
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd

import localcov
from tests.benchmarks.bench_krige import heading, ours, row
from tests.methods.krige.kriging import folds, held_out, lognormal, reliability, scores, waves


def plane(table, x, y):
    """The peers get the rainfall's own stereographic coordinates."""
    return table[["x_stereo", "y_stereo"] if x == "longitude" else [x, y]].to_numpy(float).T


def pykrige(model, train, test, x, y, value, options):
    from pykrige.uk import UniversalKriging

    known, wanted = (list(t[options["covariates"]].to_numpy(float).T) for t in (train, test))
    drift = {"drift_terms": ["specified"], "specified_drift": known}
    fitted = UniversalKriging(*plane(train, x, y), train[value].to_numpy(float), model, **drift)
    mean, variance = fitted.execute("points", *plane(test, x, y), specified_drift_arrays=wanted)
    return np.asarray(mean), np.sqrt(np.asarray(variance))


def gstools(model, train, test, x, y, value, options):
    """The variogram is that of a regression's residuals."""
    import gstools

    known, wanted = (t[options["covariates"]].to_numpy(float) for t in (train, test))
    design, values = np.column_stack([np.ones(len(train)), known]), train[value].to_numpy(float)
    rest, xy = values - design @ np.linalg.lstsq(design, values)[0], plane(train, x, y)
    unit, fitted = rest.std(), getattr(gstools, model)(dim=2)
    fitted.fit_variogram(*gstools.vario_estimate(xy, rest / unit), nugget=True, max_eval=20_000)
    kriging = gstools.krige.ExtDrift(
        fitted, xy, values / unit, known.T, exact=True, pseudo_inv=False
    )
    mean, variance = kriging(plane(test, x, y), ext_drift=wanted.T)
    return unit * mean, unit * np.sqrt(variance)


PEERS = [partial(pykrige, model) for model in ("spherical", "exponential")]
PEERS += [partial(gstools, model) for model in ("Spherical", "Exponential")]


def tasks(jura):
    """A name, a table, its coordinates, the value and the covariates."""

    def with_logs(table, metals):
        return table.assign(**{f"log {metal}": np.log(table[metal]) for metal in metals})

    folder = Path(os.environ["LOCALCOV_DATA"], "points")
    meuse = with_logs(pd.read_csv(folder / "meuse.csv"), ["zinc", "lead", "copper", "cadmium"])
    meuse["√dist"] = np.sqrt(meuse.dist)
    for value in "log zinc", "log lead", "log copper", "log cadmium", "zinc":
        yield "Meuse", meuse, "x", "y", value, ["√dist"]
    yield "Meuse", meuse, "x", "y", "copper", ["lead", "zinc"]
    rain = pd.read_csv(folder / "north_american_rainfall.csv")
    yield "rainfall", rain, "longitude", "latitude", "precip", ["elevation"]
    if jura:
        soil = with_logs(pd.read_csv(jura), ["Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn"])
        for value, others in ("Cd", "Ni Zn"), ("Cu", "Pb Ni Zn"), ("Pb", "Cu Zn"), ("Co", "Ni Zn"):
            for form in "{}", "log {}":
                names = [form.format(name) for name in others.split()]
                yield "Jura", soil, "Xloc", "Yloc", form.format(value), names


def drift(arguments):
    """Each ratio is to whichever of four peers does best on that score."""
    heading(
        "data", "value", "covariates", "RMSE", "over best peer", "CRPS over best peer", "coverage"
    )
    for name, table, x, y, value, covariates in tasks(arguments.jura):
        ways = [folds(len(table), seed) for seed in range(1 if len(table) > 200 else 3)]
        task = x, y, value, {"covariates": covariates}
        mine, *theirs = (
            np.mean([held_out(table, parts, method, *task) for parts in ways], axis=0)
            for method in (ours, *PEERS)
        )
        ratios = (f"{ratio:.3f}" for ratio in (mine / np.nanmin(theirs, axis=0))[:2])
        row(name, value, ", ".join(covariates), f"{mine[0]:.4g}", *ratios, f"{mine[2]:.1%}")


def noise(arguments):
    heading("data", "value", "RMSE with noise over none: mean of 5", "most")
    for name, table, x, y, value, _ in tasks(arguments.jura):
        if value in ("log zinc", "zinc", "precip", "Cd", "log Cu"):
            parts = folds(len(table))[: 3 if len(table) > 1000 else 10]
            ratios = [
                held_out(table.assign(n=n), parts, ours, x, y, value, {"covariates": "n"})[0]
                for n in np.random.default_rng(1).normal(size=(5, len(table)))
            ] / held_out(table, parts, ours, x, y, value, {})[0]
            row(name, value, f"{ratios.mean():.3f}", f"{ratios.max():.3f}")


def chances(_):
    """Ten fields for each row, and limits at the median and the upper decile."""
    heading("samples", "smoothness", "nugget", "largest miss in a fifth", "coverage")
    for size, nu, nugget in (150, 0.5, 0.1), (150, 1.5, 0.02), (1000, 0.5, 0.3), (1000, 1.5, 0.02):
        chance, happened, covered = [], [], []
        for seed in range(10):
            table = lognormal(size + 1500, seed, nu=nu, nugget=nugget)
            truth = table.value[size:].to_numpy()
            for limit in np.exp(5 + np.sqrt(0.8 + nugget) * np.array([0, 1.28])):
                options = {"log": True, "exceed": limit, "quantiles": [0.025, 0.975]}
                result = localcov.krige(table[:size], value="value", at=table[size:], **options)
                chance += [result.exceedance.values]
                happened += [truth > limit]
                covered += [(truth > result.quantiles.values).sum(axis=0) == 1]
        miss = np.abs(reliability(np.ravel(chance), np.ravel(happened))).max()
        row(size, nu, nugget, f"{miss:.3f}", f"{np.mean(covered):.1%}")


def matern_points(size, nu=1.5, reach=0.05, nugget=0.1):
    """In the unit square, as a sum of 3,000 waves drawn from the Matérn spectrum."""
    rng = np.random.default_rng(0)
    xy, value = rng.uniform(size=(size, 2)), rng.normal(0, np.sqrt(nugget), size)
    for _ in range(3000):
        wave = rng.normal(size=2) * 2 * np.sqrt(nu / rng.chisquare(2 * nu)) / reach
        value += np.sqrt(2 / 3000) * np.cos(xy @ wave + rng.uniform(0, 2 * np.pi))
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "value": value})


def vecchia(train, test, x, y, value, _):
    """GPBoost's defaults, and it is told the true smoothness."""
    from gpboost import GPModel

    model = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia"}
    fitted = GPModel(gp_coords=train[[x, y]].to_numpy(), num_parallel_threads=1, **model)
    fitted.fit(train[value].to_numpy(), X=np.ones((len(train), 1)))
    at = {"gp_coords_pred": test[[x, y]].to_numpy(), "X_pred": np.ones((len(test), 1))}
    found = fitted.predict(**at, predict_var=True, predict_response=True)
    return found["mu"], np.sqrt(found["var"])


def gpboost(_):
    heading("90,000 points, 10,000 places", "RMSE", "CRPS", "coverage", "CPU s")
    table = matern_points(100_000)
    for name, method in ("localcov", ours), ("GPBoost", vecchia):
        start = time.process_time()
        with dask.config.set(scheduler="synchronous"):
            found = method(table[:90_000], table[90_000:], "x", "y", "value", {})
        seconds = time.process_time() - start
        rmse, crps, coverage = scores(table.value[90_000:], *found)
        row(name, f"{rmse:.5f}", f"{crps:.5f}", f"{coverage:.1%}", f"{seconds:.1f}")


def main():
    parts = {"drift": drift, "noise": noise, "chances": chances, "gpboost": gpboost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts)[:-1])
    parser.add_argument("--jura")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="pykrige|gstools")
    localcov.krige(waves(100), value="value", resolution=1)  # Compiles.
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
