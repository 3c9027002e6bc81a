"""Samples as laboratories deliver them: detection limits, zeros, known errors and classes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import localcov
from localcov import LocalcovError, LocalcovWarning
from tests.methods.krige.planted import field, grid_of, sampled

TRUTH = field(80, 4, "lognormal")
SAMPLES, AT = sampled(TRUTH, 300, 4), grid_of(TRUTH)[::2, ::2]
LIMIT = round(SAMPLES.v.median(), 2)


def krige(table=SAMPLES, at=AT, **options):
    return localcov.krige(table, value="v", at=at, **options)


def censored(spelling="<{}"):
    return SAMPLES.assign(v=[spelling.format(LIMIT) if v < LIMIT else v for v in SAMPLES.v])


@pytest.mark.parametrize("option", ["log", "normal_scores"])
def test_half_the_samples_below_the_detection_limit(option):
    options = {option: True, "exceed": 1.2 * LIMIT, "quantiles": (0.025, 0.975)}
    found, whole = krige(censored(), **options), krige(**options)
    assert found.exceedance.mean() == pytest.approx(np.mean(1.2 * LIMIT < TRUTH), abs=0.05)
    assert found.exceedance.mean() == pytest.approx(float(whole.exceedance.mean()), abs=0.02)
    assert ((found.quantiles[0] < AT) & (found.quantiles[1] > AT)).mean() > 0.9
    assert f"{np.sum(SAMPLES.v < LIMIT)} samples are only known to lie below" in found.localcov_note


def test_values_above_a_limit_are_not_taken_for_the_limit():
    top = SAMPLES.v.quantile(0.8)
    found = krige(SAMPLES.assign(v=[f"> {top}" if v > top else v for v in SAMPLES.v]), log=True)
    assert found.prediction.mean() == pytest.approx(TRUTH.mean(), rel=0.1)
    assert SAMPLES.v.clip(upper=top).mean() < 0.87 * TRUTH.mean()


def test_a_limit_reads_the_same_in_any_table(tmp_path):
    clean = krige(censored(), [[9, 9]], log=True).prediction.item()
    censored("≤ {}").astype(str).replace(r"\.", ",", regex=True).to_csv(tmp_path / "a.csv", sep=";")
    censored("<={}").to_excel(tmp_path / "a.xlsx")
    for name in "a.csv", "a.xlsx":
        assert krige(tmp_path / name, [[9, 9]], log=True).prediction.item() == pytest.approx(clean)
    assert krige(censored(), [[9, 9]], nodata=f"<{LIMIT}").rows_missing == np.sum(SAMPLES.v < LIMIT)
    with pytest.warns(LocalcovWarning, match="if it means not detected"):
        krige(censored("n.d."), [[9, 9]])


def test_zeros_with_logarithms_and_with_normal_scores():
    rain = np.maximum(TRUTH - 0.9, 0)
    samples, dry = sampled(rain, 300, 4), np.mean(rain == 0)
    found = krige(samples, log=True, quantiles=0.01, exceed=0)
    assert found.quantiles.min() == 0
    assert found.prediction.mean() == pytest.approx(rain.mean(), rel=0.15)
    assert found.exceedance.mean() == pytest.approx(1 - dry, abs=0.05)
    assert "log(v + " in found.localcov_note
    assert "zeros are taken to lie below" in found.localcov_note
    found = krige(samples, normal_scores=True, draws=20, exceed=0)
    assert found.draws.min() == 0
    assert found.draws.max() <= samples.v.max()
    assert (found.draws == 0).mean() == pytest.approx(dry, abs=0.05)
    assert found.exceedance.mean() == pytest.approx(1 - dry, abs=0.05)
    assert found.prediction.mean() == pytest.approx(rain.mean(), rel=0.15)


def test_normal_scores_are_declustered():
    """Half the samples crowd round the highest cell."""
    y, x = np.indices(TRUTH.shape).reshape(2, -1)
    top = np.argmax(TRUTH)
    near = np.argsort(np.hypot(y - y[top], x - x[top]))[:300]
    crowd = pd.DataFrame({"x": x[near] + 0.5, "y": y[near] + 0.5, "v": TRUTH.ravel()[near]})
    table = pd.concat([SAMPLES, crowd])
    draws = krige(table, normal_scores=True, draws=10).draws.values
    assert stats.ks_2samp(table.v, TRUTH.ravel()).statistic > 0.15
    assert stats.ks_2samp(draws.ravel(), TRUTH.ravel()).statistic < 0.06


def test_known_errors_weigh_the_samples_and_leave_the_sd():
    truth, random = field(80, 5, nu=1.5, range=25, nugget=0), np.random.default_rng(5)
    table = sampled(truth, 400, 5).assign(e=random.choice([0.05, 1.0], 400))
    table["v"] += random.normal(0, table.e)
    at = grid_of(truth)[::2, ::2]
    found, blind = krige(table, at, error="e", validate=True), krige(table, at)
    assert (found.prediction - at).std() < 0.7 * (blind.prediction - at).std()
    assert ((found.prediction - at) / found.sd).std() == pytest.approx(1, abs=0.25)
    assert found.validation_coverage == pytest.approx(0.95, abs=0.04)


def test_two_measurements_of_one_place_count_by_their_errors():
    twice = pd.concat([SAMPLES.assign(e=0.01), SAMPLES.assign(v=SAMPLES.v + 3, e=3.0)])
    found = krige(twice, error="e").prediction
    assert found.mean() == pytest.approx(TRUTH.mean(), abs=0.4)


def test_logarithms_do_not_run_far_past_the_meuse_samples(data):
    found = localcov.krige(data / "points/meuse.csv", value="zinc", log=True, resolution=40)
    assert found.prediction.max() < 1.7 * 1839
    assert found.prediction.where(found.flags == 0).max() < 1.15 * 1839


def test_classes_as_text_as_numbers_and_on_a_grid():
    kinds = np.add.outer(np.arange(80) // 10, np.arange(80) // 7) % 3
    truth = np.log(TRUTH) / 4 + np.array([0, 3, 1])[kinds]
    table = sampled(truth, 300, 4).assign(code=sampled(kinds + 10, 300, 4).v)
    table["cover"] = np.array(["heath", "Bog", "wood"])[table.code - 10]
    places = table[200:].assign(cover=table.cover.str.upper() + " ")
    named = krige(table[:200], places, covariates="cover")
    assert np.std(named.prediction.values - places.v) < 0.2
    assert "Coefficient of cover " in named.localcov_note
    coded = krige(table[:200], places, covariates="class(code)")
    np.testing.assert_allclose(coded.prediction, named.prediction, atol=0.02)
    maps = xr.Dataset({"code": grid_of(np.where(kinds == 2, 7.0, kinds + 10))})
    found = krige(table, maps, covariates="class(code)")
    np.testing.assert_array_equal(localcov.flagged(found, "no_covariate"), kinds == 2)
    assert (found.prediction - truth).std() < 0.2


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet"])
@pytest.mark.parametrize("third", ["bog", None])
def test_the_classes_in_a_file_stay_with_their_places(tmp_path, name, third):
    places = pd.DataFrame({"x": range(5), "y": 9, "cover": ["bog", "wood", third, "wood", "bog"]})
    getattr(places, "to_" + name[2:].replace("xlsx", "excel"))(tmp_path / name, index=False)
    found, known = (krige(COVER, at, covariates="cover") for at in (tmp_path / name, places))
    np.testing.assert_array_equal(found.prediction, known.prediction)


def test_names_may_hold_digits_and_a_mark_for_missing_is_no_name():
    for names in ("Zone 1", "Zone 2"), ("1a", "2b"):
        table = SAMPLES.assign(c=np.where(SAMPLES.x < 40, *names))
        assert "against" in krige(table, table[:2], covariates="c").localcov_note
    table = SAMPLES.assign(c=[y if k % 3 == 0 else "void" for k, y in enumerate(SAMPLES.y)])
    found = krige(table, table[:1], covariates="c", nodata="void")
    assert "Coefficient of c:" in found.localcov_note


@pytest.mark.parametrize("spelling", ["<{}", "0"])
def test_a_sample_below_the_limit_needs_no_error(spelling):
    table = censored(spelling).assign(e=(SAMPLES.v / 10).where(SAMPLES.v >= LIMIT))
    found, known = (krige(t, [[9, 9]], log=True, error="e") for t in (table, table.fillna(0)))
    assert found.prediction.item() == known.prediction.item()


@pytest.mark.parametrize(("option", "off"), [("log", 0.3), ("normal_scores", 0.5)])
def test_nine_in_ten_below_the_detection_limit(option, off):
    """Normal scores spread the unseen values evenly, which puts a skewed field's mean too high."""
    limit = SAMPLES.v.quantile(0.9)
    table = SAMPLES.assign(v=[f"<{limit}" if v < limit else v for v in SAMPLES.v])
    with pytest.warns(LocalcovWarning, match="90% of v is beyond"):
        found = krige(table, exceed=1.2 * limit, **{option: True})
    assert found.prediction.mean() == pytest.approx(TRUTH.mean(), rel=off)
    assert found.exceedance.mean() == pytest.approx(np.mean(1.2 * limit < TRUTH), abs=0.04)


COVER = SAMPLES.assign(cover=np.where(SAMPLES.x < 40, "bog", "wood"))


@pytest.mark.parametrize(
    ("table", "options", "line"),
    [
        (SAMPLES.assign(e=SAMPLES.x - 5), {"error": "e"}, "of e are negative"),
        (SAMPLES.assign(v="<1"), {}, "beyond the detection limit"),
        (SAMPLES.assign(v=0), {"log": True}, "0 or beyond the detection limit"),
        (censored("<LOD"), {}, "names no detection limit"),
        (SAMPLES, {"log": True, "normal_scores": True}, "leave out --log"),
        (COVER, {"at": COVER.assign(cover="dune"), "covariates": "cover"}, "the cover 'dune'"),
        (COVER, {"covariates": "cover"}, r"give class\(cover=FILE\)"),
        (COVER, {"covariates": "log(cover)"}, "holds text"),
        (COVER.assign(n=range(300)), {"covariates": "class(n)"}, "300 classes"),
    ],
)
def test_refusals(table, options, line):
    with pytest.raises(LocalcovError, match=line):
        krige(table, **options)
