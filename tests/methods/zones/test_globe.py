"""Polygons anywhere on the globe and in any pair of CRSs, against pyproj's geodesic areas."""

import json

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from affine import Affine

import localcov
from localcov.ground.grid import Grid
from localcov.io.areas import Area
from tests.methods.zones.planted import zones

EARTH = pyproj.Geod(ellps="WGS84")
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=30 +lon_0=20 +R=6371229"


def ones(crs, bounds, shape=(60, 60)):
    left, bottom, right, top = bounds
    transform = Affine((right - left) / shape[1], 0, left, 0, (bottom - top) / shape[0], top)
    crs = pyproj.CRS(crs)
    grid = Grid(("y", "x"), shape, transform, crs.to_wkt(), crs.is_geographic)
    return xr.DataArray(np.ones(shape), grid.coords(), grid.dims)


def moved(x, y, source, target):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def circle(lon, lat, radius):
    bearings = np.arange(360.0, 0, -1)
    return EARTH.fwd(*np.broadcast_arrays(lon, lat, bearings, radius))[:2]


def area_of(shape):
    """Pyproj gives an area of over half the globe as that of the rest, below 0."""
    area = EARTH.geometry_area_perimeter(shapely.orient_polygons(shape).segmentize(0.05))[0]
    return area % 5.10065622e14


def crs_for(lon, lat, rng):
    """One that can show this place in one piece."""
    known = ["EPSG:4326", "EPSG:4326", f"+proj=laea +lon_0={lon + 9} +lat_0={lat / 2} +datum=WGS84"]
    if abs(lat) > 50:
        known += ["EPSG:3413", "EPSG:6931"] if lat > 0 else ["EPSG:3031", "EPSG:6932"]
    if abs(lat) < 70:
        known += [f"EPSG:{32601 + int(lon + 180) // 6 % 60}", ROTATED]
        known += [f"+proj=merc +lon_0={lon - 40} +datum=WGS84 +units=ft"]
    return known[rng.integers(len(known))]


@pytest.mark.parametrize("seed", range(40))
def test_a_disc_anywhere_has_its_geodesic_area_and_holds_the_right_pixels(seed):
    rng = np.random.default_rng(seed)
    lon = rng.choice([rng.uniform(-180, 180), 179.9, -0.1])
    lat = rng.choice([rng.uniform(-80, 80), rng.uniform(-80, 80), 89.8, -89.9])
    radius, own, crs = 10 ** rng.uniform(4.7, 5.8), crs_for(lon, lat, rng), crs_for(lon, lat, rng)
    ring = circle(lon, lat, radius)
    x, y = moved(*ring, 4326, own)
    if own == "EPSG:4326" and seed % 2:
        x = x % 360
    discs = gpd.GeoSeries([shapely.Polygon(np.column_stack([x, y]))], crs=own)
    x, y = moved(*circle(lon, lat, 1.2 * radius), 4326, crs)
    if pyproj.CRS(crs).is_geographic:
        x = np.unwrap(x, period=360) + 360 * (seed % 3 - 1)
    bounds = [x.min(), y.min(), x.max(), y.max()]
    if crs == "EPSG:4326" and np.ptp(x) > 300:
        bounds = [0, y.min(), 360, 90] if lat > 0 else [-180, -90, 180, y.max()]
    raster, unit = ones(crs, bounds), 0.3048 if "ft" in crs else 1
    truth = pyproj.CRS(crs).get_geod().polygon_area_perimeter(*ring)[0] / unit**2
    whole, half = zones(raster, discs), zones(raster[:, :30], discs)
    assert whole["total"].item() == pytest.approx(truth, rel=2e-3)
    # A raster that is true to area within 0.2% may be a little less so beyond its edge.
    assert half["area"].item() == pytest.approx(truth, rel=3e-3)
    assert (whole["flags"].item(), half["flags"].item() & 4) == (0, 4)
    x, y = np.meshgrid(raster.x, raster.y)
    away = EARTH.inv(*np.broadcast_arrays(lon, lat, *moved(x, y, crs, 4326)))[2] / radius
    area, clear = Area.of(discs, "the area"), abs(away - 1) > 0.01
    for found in area.on(raster).values, area.contains(x, y, Grid.of(raster).crs_wkt):
        np.testing.assert_array_equal(found[clear], away[clear] < 1)


@pytest.mark.parametrize(
    ("crs", "bounds"),
    [
        (4326, (0, -90, 360, 90)),
        (4326, (-181, -90, 181, 90)),
        (3857, (0, -2e7, 40_075_016.686, 2e7)),
        (6933, (-17_367_530.45, -7_342_230, 17_367_530.45, 7_342_230)),
        ("+proj=moll +lon_0=150 +datum=WGS84", (-1.81e7, -9.1e6, 1.81e7, 9.1e6)),
    ],
)
def test_maps_of_the_whole_globe(crs, bounds):
    boxes = [(170, -20, 200, 10), (-40, 30, 10, 60), (-180, -80, 180, -60), (-170, 0, 170, 10)]
    shapes = [shapely.box(*box) for box in boxes]
    result = zones(ones(crs, bounds, (180, 181)), gpd.GeoSeries(shapes, crs=4326))
    np.testing.assert_allclose(result["total"], [area_of(shape) for shape in shapes], rtol=2e-3)
    np.testing.assert_allclose(result["observed"], 1, atol=1e-6)


@pytest.mark.parametrize(
    ("crs", "bounds", "continent"),
    [
        (32718, (4e5, 8.9e6, 4.1e5, 8.91e6), (-170, -55, 20, 70)),
        (3031, (-30_500, -30_500, 30_500, 30_500), (-180, -90, 180, -65)),
        (27572, (6e5, 2.4e6, 6.1e5, 2.41e6), (-30, 10, 90, 80)),
        ("+proj=utm +zone=31 +ellps=intl +towgs84=-87,-98,-121", (0, 5e6, 1e4, 5.01e6), None),
        ("+proj=geos +h=35785831 +datum=WGS84", (-1e6, 4e6, 1e6, 5e6), (-120, 10, 90, 90)),
    ],
)
def test_a_continent_covers_a_raster_and_the_far_side_does_not(crs, bounds, continent):
    continent = shapely.box(*continent or (-180, -60, 180, 90))
    sumatra, raster = shapely.box(100, -3, 107, 3), ones(crs, bounds, (61, 61))
    result = zones(raster, gpd.GeoSeries([continent, sumatra], crs=4326))
    assert result["flags"].values.tolist() == [12, 5]
    np.testing.assert_allclose(result["area"], [area_of(continent), area_of(sumatra)], rtol=1e-3)
    assert Area.of(gpd.GeoSeries([continent], crs=4326), "the area").on(raster).all()


@pytest.mark.parametrize("own", [4326, 3857, 6933])
@pytest.mark.parametrize(
    ("crs", "bounds"), [(4326, (165, -25, 195, 0)), (3857, (1.85e7, -2.9e6, 2.17e7, 0))]
)
def test_a_torn_polygon_keeps_its_hole(own, crs, bounds):
    shell = shapely.Polygon([(170, -20), (190, -20), (190, -10), (185, -5), (170, -10)])
    whole = shell.segmentize(0.3).difference(shapely.box(178, -16, 182, -14))
    torn = shapely.transform(whole, lambda xy: xy - (xy > 180) * (360, 0))
    result = zones(ones(crs, bounds), gpd.GeoSeries([torn], crs=4326).to_crs(own))
    assert result["total"].item() == pytest.approx(area_of(whole), rel=1e-3)


def test_a_ring_from_seam_to_seam_holds_the_pole():
    ring = shapely.Polygon([(lon, -70) for lon in range(-180, 181, 5)])
    result = zones(ones(3031, (-3e6, -3e6, 3e6, 3e6)), gpd.GeoSeries([ring], crs=4326))
    truth = area_of(shapely.box(-180, -90, 180, -70))
    assert result["total"].item() == pytest.approx(truth, rel=1e-3)


def test_a_wide_box_is_named_and_stays_a_box_when_the_raster_cuts_it():
    box = shapely.box(177, 10, -178, 20)
    with pytest.warns(localcov.LocalcovWarning, match="polygon 1 .* add 360 to its lesser x"):
        result = localcov.zones(ones(4326, (-1, 5, 1, 15)), gpd.GeoSeries([box], crs=4326))
    assert result["area"].item() == pytest.approx(area_of(box), rel=1e-3)


def test_an_area_across_the_date_line_gives_krige_a_small_grid():
    halves = gpd.GeoSeries([shapely.box(178, 0, 180, 2), shapely.box(-180, 0, -179, 2)], crs=4326)
    east, north = np.random.default_rng(0).random((2, 40)) * [[3], [2]]
    table = gpd.pd.DataFrame({"lon": (east + 358) % 360 - 180, "lat": north, "v": east})
    found = localcov.krige(table, value="v", resolution=0.5, within=halves)["prediction"]
    np.testing.assert_allclose(found, np.tile(np.arange(0.25, 3, 0.5), (4, 1)), atol=0.2)
    band = Area.of(gpd.GeoSeries([shapely.box(-180, 0, 180, 9)], crs=4326), "the area")
    assert band.bounds("EPSG:4326", (-170, 0, 175, 9)) == (-180, 0, 180, 9)


def test_the_cells_of_a_curvilinear_grid_have_their_own_areas():
    lat, lon = np.meshgrid(np.linspace(69.5, 30.5, 40), np.linspace(0.5, 19.5, 20), indexing="ij")
    coords = {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon + lat / 4)}
    result = zones(xr.DataArray(lat, coords, ("j", "i")), np.where(lat > 50, 1, 2))
    truth = [area_of(shapely.box(0, south, 20, south + 20)) for south in (50, 30)]
    np.testing.assert_allclose(result["area"], truth, rtol=0.01)


def test_an_unclosed_ring_is_closed(tmp_path):
    shape = {"type": "Polygon", "coordinates": [[[1, 1], [3, 1], [3, 2], [1, 2]]]}
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "Feature", "geometry": shape}))
    result = zones(ones(4326, (0, 0, 4, 4)), tmp_path / "a.geojson")
    assert result["area"].item() == pytest.approx(area_of(shapely.box(1, 1, 3, 2)), rel=1e-5)


def test_broken_polygons_and_files_are_named(tmp_path):
    with np.errstate(invalid="ignore"):
        shapes = [shapely.box(0, 0, 2, 2), shapely.Polygon([(0, 0), (np.nan, 1), (2, 2), (0, 3)])]
    path = tmp_path / "a.gpkg"
    gpd.GeoSeries(shapes, crs=4326).to_file(path)
    for given in shapes, path:
        with pytest.raises(localcov.LocalcovError, match=r"polygon 2 of .* vertex that is NaN"):
            zones(ones(4326, (0, 0, 4, 4)), given)
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(localcov.LocalcovError, match="truncated GeoPackage"):
        zones(ones(4326, (0, 0, 4, 4)), path)
