"""Logarithms, quantiles, exceedance, cross-validation and the record of the model."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

import localcov
from localcov import LocalcovError
from localcov.methods.krige.measurements import Logarithm, Transform
from localcov.methods.krige.results import Wanted, scored
from tests.methods.krige.kriging import lognormal, reliability, scores
from tests.methods.krige.test_krige import PLACES, TABLE, krige, planted


@pytest.mark.parametrize("log", [False, True])
def test_outputs_and_scores_are_those_of_the_distribution(log):
    law = stats.lognorm(0.6, scale=np.exp(1.2)) if log else stats.norm(1.2, 0.6)
    forecast = Logarithm() if log else Transform(), np.array([1.2]), np.array([0.6])
    found = Wanted((0.05, 0.5), 2.0).values(*forecast)
    found = np.concatenate([np.ravel(values) for values in found.values()])
    np.testing.assert_allclose(found, [law.mean(), law.std(), *law.ppf([0.05, 0.5]), law.sf(2)])
    crps = integrate.quad(lambda v: law.cdf(v) ** 2, -9, 5)[0]
    crps += integrate.quad(lambda v: law.sf(v) ** 2, 5, 200, points=[9])[0]
    assert scored(np.array([5.0]), *forecast)["crps"] == pytest.approx([crps], rel=1e-5)
    if log:  # A shift leaves the closed form for the sum over quantiles.
        nearly = scored(np.array([5.0]), Logarithm(1e-9), *forecast[1:])
        assert nearly["crps"] == pytest.approx([crps], rel=2e-3)


def test_a_lognormal_field_has_honest_means_limits_and_chances():
    table = lognormal(4500, seed=3)
    test, limit = table[600:], table.value.median()
    result = localcov.krige(
        table[:600], value="value", at=test, log=True, quantiles="0.95,0.05", exceed=limit
    )
    assert list(result) == ["prediction", "sd", "quantiles", "exceedance", "flags"]
    assert result.prediction.mean() == pytest.approx(test.value.mean(), rel=0.04)
    below = (test.value.values < result.quantiles).mean("place")
    np.testing.assert_allclose(below, [0.05, 0.95], atol=0.02)
    assert np.abs(reliability(result.exceedance, test.value > limit)).max() < 0.05


def test_a_lognormal_mean_stays_bounded_far_from_the_data():
    table = TABLE.assign(value=np.exp(TABLE.x / 5 + TABLE.value / 9))
    assert krige(table, [[5, 5], [9, 400]], log=True)[0].max() < 2 * table.value.max()


def test_validation_foretells_the_error_at_new_places():
    table = planted(800)
    result = localcov.krige(table[:300], value="value", at=table[300:], validate=True)
    assert list(result) == ["prediction", "sd"]
    rmse, crps, _ = scores(table.value[300:], result.prediction, result.sd)
    assert (result.validation_rmse, result.validation_crps) == pytest.approx((rmse, crps), rel=0.2)
    assert 0.9 < result.validation_coverage < 0.99
    assert result.validation_block_rmse > 1.3 * result.validation_rmse
    assert result.validation_block_distance > 1.5 * result.validation_distance


def test_validation_never_sees_the_sample_or_its_twin():
    noise = TABLE[:60].assign(value=np.random.default_rng(0).normal(size=60))
    twice = noise.loc[noise.index.repeat(2)]
    result = localcov.krige(twice, value="value", validate=True, exact=True)
    np.testing.assert_array_equal(result.observed, twice.value)
    np.testing.assert_array_equal(result.x, twice.x)
    assert result.validation_rmse == pytest.approx(
        scores(twice.value, result.prediction, result.sd)[0]
    )
    assert result.validation_rmse > 0.9 * noise.value.std()


def test_the_recorded_model_is_the_planted_one():
    """Range 3, smoothness 1.5, sill 1, nugget 0.02 and a ratio of 2.25, turned and scaled."""
    table = planted(900, stretch=(1.5, 1 / 1.5))
    turned = 100 * (table.x + 1j * table.y) * np.exp(-1j * np.radians(30))
    table = table.assign(x=turned.values.real, y=turned.values.imag, value=10 * table.value)
    result = localcov.krige(table, value="value", at=table[:1])
    model = json.loads(result.localcov_model)
    truth = {"nu": 1.5, "range": 300, "sill": 100, "nugget": 2, "anisotropy_ratio": 2.25}
    assert {name: model[name]["median"] for name in truth} == pytest.approx(truth, rel=0.35)
    assert model["anisotropy_angle"] == pytest.approx(30, abs=6)
    np.testing.assert_allclose(model["variogram"]["model"], model["variogram"]["data"], rtol=0.3)
    assert f"long axis at {model['anisotropy_angle']:.0f}°" in result.localcov_note


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"log": True}, "no negative values"),
        ({"quantiles": "5,95"}, "between 0 and 1"),
        ({"quantiles": "low"}, "each quantile"),
        ({"exceed": np.nan}, "exceed"),
        ({"table": TABLE[:8], "validate": True}, "10 or more"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(LocalcovError, match=words):
        krige(**{"at": PLACES, **options})


def test_the_mae_is_that_of_the_held_out_predictions():
    found = localcov.krige(TABLE, value="value", validate=True)
    misses = found.observed.values - found.prediction.values
    assert found.validation_mae == pytest.approx(abs(misses).mean(), rel=1e-5)
