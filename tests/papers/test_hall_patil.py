"""Hall and Patil's example, and the claims made for the automatic choices and the band."""

import numpy as np
import pytest

from tests.papers.covariance_fields import estimate, fields, hall_patil, holds, sinc
from tests.papers.hall_patil import SETTINGS, squared_errors


def test_the_automatic_taper_removes_the_noise_of_long_lags():
    untapered = np.median(squared_errors(SETTINGS["bandwidth 0.4, no taper"], 20))
    assert np.median(squared_errors({}, 40)) < min(0.2, untapered / 4)


@pytest.mark.filterwarnings("ignore::localcov.LocalcovWarning")
def test_the_band_holds_the_whole_curve():
    """At a true 95%, fewer than 52 of 60 happens once in 350 seeds."""
    random = np.random.default_rng(0)
    places = random.uniform(0, 40, (200, 1))
    found = [estimate(places, row, bootstrap=59) for row in fields(places, hall_patil, 60, random)]
    assert sum(holds(each, hall_patil) for each in found) >= 52
    assert np.median([each["upper"][-1] - each["lower"][-1] for each in found]) < 2.5


def test_the_negative_lobe_of_a_hole_effect_shows():
    random = np.random.default_rng(0)
    places = random.uniform(0, 100, (4000, 2))
    for values in fields(places, sinc, 5, random):
        found = estimate(places, values, bootstrap=0)["covariance"].sel(lag=slice(0, 10))
        assert found["lag"].max() > 9.5
        assert np.sqrt(np.mean((found - sinc(found["lag"])) ** 2)) < 0.06
        assert found.min() == pytest.approx(-0.217, abs=0.06)
    tested = estimate(places, values, bootstrap=39, test=True)
    assert holds(tested, sinc)
    assert not tested["matern_inside"]
    assert not tested["exponential_inside"]
