"""Rasters, tables and stores agree on what a location is, and none shows a credential."""

import errno
import pickle

import fsspec
import pytest

from localcov import LocalcovError
from localcov.io.folder import folder_at
from localcov.io.location import Location, Outage
from localcov.io.tables.reading import is_table, read_table


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("s3://key:se/cr+et@bucket/a.tif", "s3://bucket/a.tif"),
        ("https://me:p@ss@host:8080/a.tif?sig=1", "https://host:8080/a.tif"),
        ("zip://a.tif::https://token@host/a.zip", "zip://a.tif::https://host/a.zip"),
        ("simplecache::s3://key:secret@bucket/a", "simplecache::s3://bucket/a"),
        ("az://box/a.zarr?sv=2024&sig=secret", "az://box/a.zarr"),
        ("az://box/a.zarr?a-bare-token", "az://box/a.zarr"),
        ("https://host:8080/tiles/a@2x.tif", "https://host:8080/tiles/a@2x.tif"),
        ("s3://bucket/tile_?.tif", "s3://bucket/tile_?.tif"),
        ("s3://bucket/year=202?/month=1/*.tif", "s3://bucket/year=202?/month=1/*.tif"),
        ("simplecache::/data/a.zarr", "simplecache::/data/a.zarr"),
        ("my_store://a.zarr", "my_store://a.zarr"),
    ],
)
def test_a_url_is_shown_without_credentials(url, shown):
    folder = pickle.loads(pickle.dumps(folder_at(url)))
    assert not folder.local
    assert not Location.of(url).local
    assert str(Location.of(url)) == str(folder) == shown
    assert folder.url == url


def test_ways_to_name_a_local_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "far/near").mkdir(parents=True)
    (tmp_path / "link").symlink_to("far/near")
    (table := tmp_path / "far/a b.csv").write_text("x,y\n1,2\n")
    for name in (
        "far/a b.csv",
        "~/far/a b.csv",
        "link/../a b.csv",
        f"file://{table}",
        table.as_uri(),
    ):
        assert Location.of(name).url == folder_at(name).url == str(table)
        assert read_table(name, ["y"]).y[0] == 2
    (tmp_path / "run::1").touch()
    for name in "run::1", "C://data", 'HDF5:"a.h5"://z':
        assert folder_at(name).local


@pytest.mark.parametrize("make", [Location.of, folder_at])
def test_a_secret_is_scrubbed_wherever_it_stands(make):
    options = {
        "endpoint_url": "https://store",
        "client_kwargs": {"odd_name": "first-secret", "headers": [("Cookie", "first-secret-two")]},
        "token": "https://vault/third",
    }
    place = make("s3://me:pass%2Fword@bucket/a?sig=signature", options)
    said = "first-secret first-secret-two https://vault/third pass%2Fword pass/word signature"
    assert place.scrub(said) == " ".join(["***"] * 6)
    assert place.scrub("at https://you:too@store/a?b=c") == "at https://store/a"


@pytest.mark.parametrize("make", [Location.of, folder_at])
@pytest.mark.parametrize(
    ("error", "kind", "remedy"),
    [
        (ConnectionError("no answer\nfor sesame"), Outage, "storage options"),
        (OSError(errno.ENOSPC, "sesame is full"), LocalcovError, "free some space"),
    ],
)
def test_an_error_becomes_one_line(make, error, kind, remedy):
    place = make("memory://a.zarr", {"password": "sesame"})
    with pytest.raises(LocalcovError, match=remedy) as caught, place.explaining_errors("write"):
        raise error
    assert type(caught.value) is kind
    assert str(caught.value).startswith("cannot write memory://a.zarr (")
    assert not any(text in str(caught.value) for text in ("sesame", "\n"))


def test_a_table_behind_a_signed_url(tmp_path):
    url = f"memory://{tmp_path.name}.csv?sig=sesame"
    assert is_table(url)
    fsspec.filesystem("memory").pipe(url, b"x,y\n1,2\n")
    assert "sesame" not in repr(read_table(url, ["y"]).attrs)
    fsspec.filesystem("memory").rm_file(url)
    with pytest.raises(LocalcovError, match=r"\.csv does not exist"):
        read_table(url, ["y"])
