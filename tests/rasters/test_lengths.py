import pyproj
import pytest
from affine import Affine

from localcov import LocalcovError
from localcov.ground.grid import Grid
from localcov.rasters.lengths import Lengths


def grid(step, crs=None, top=0.0):
    wkt = crs and pyproj.CRS(crs).to_wkt()
    transform = Affine(step, 0, 0, 0, -step, top + 50 * step)
    return Grid(("y", "x"), (100, 100), transform, wkt, geographic=crs == 4326)


@pytest.mark.parametrize(
    ("on", "given", "expected"),
    [
        (grid(30, 32633), "500m", 17),
        (grid(30, 32633), " 1.5 KM", 50),
        (grid(30, 32633), "16", 16),
        (grid(30, 32633), "16px", 16),
        (grid(30, 32633), "1e1", 10),
        (grid(10, 2263), "305m", 100),  # US survey feet.
        (grid(1 / 1200, 4326, top=60), "6.57km", 100),  # 46.5 m by 92.8 m.
        (None, 7, 7),
    ],
)
def test_a_length_in_pixels(on, given, expected):
    assert Lengths(on).pixels("bandwidth", given, 1) == expected


def test_the_note_says_what_it_came_to_and_what_was_assumed():
    lengths = Lengths(grid(2))
    lengths.pixels("max_distance", "11m", 1)
    lengths.pixels("lag", 3, 1)
    assert lengths.notes == [
        "A max distance of 11 m came to 6 pixels (12 m), taking the raster's coordinates as metres."
    ]


@pytest.mark.parametrize(
    ("on", "given", "words"),
    [
        (grid(30, 32633), "10m", "at least 30 m"),
        (grid(30, 32633), "1e300km", "at most 3,000 m"),
        (grid(30, 32633), "3furlongs", "m, km or ft"),
        (Grid(("y", "x"), (9, 9)), "30m", "give lag in pixels"),
    ],
)
def test_refusals(on, given, words):
    with pytest.raises(LocalcovError, match=words):
        Lengths(on).pixels("lag", given, 1, 100)
