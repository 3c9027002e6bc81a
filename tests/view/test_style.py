import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgb

from localcov.metadata import Kind, Meaning
from localcov.presentation.words import estimate_of, label_of, number
from localcov.view.dashboard import html
from localcov.view.style import input_style, style_of


def test_wild_values_do_not_stretch_the_colours():
    values = np.r_[np.linspace(1, 2, 1000), 1e9, -1e9, np.nan, np.inf]
    style = style_of({}, values)
    assert (style.low, style.high) == pytest.approx((1, 2), abs=0.02)


@pytest.mark.parametrize("kind", Kind)
@pytest.mark.parametrize("values", [[], [np.nan], [0, 0], [3, 3], [1e-30, 1e30]])
def test_any_values_give_a_scale(kind, values):
    style = style_of(Meaning(kind).attrs(), np.array(values, float))
    assert style.low < style.high
    assert all(0 <= style.norm(mark) <= 1 + 1e-9 for mark in style.marks())


@pytest.mark.parametrize("kind", [*Kind, None])
def test_a_gap_looks_like_no_value(kind):
    values = np.array([1.0, 2.0])
    style = style_of(Meaning(kind).attrs(), values) if kind else input_style(values)
    colours = style.colours(np.linspace(0, 1, 256))[:, :3]
    assert np.linalg.norm(colours - to_rgb(style.gap), axis=1).min() > 0.2


def test_angles_of_0_and_180_degrees_look_alike():
    style = style_of(Meaning(Kind.AXIS).attrs(), np.array([40.0, 50.0]))
    first, middle, last = style.colours(style.norm(np.array([0, 90, 180.0])))
    assert abs(first - last).max() < 0.02
    assert abs(first - middle).max() > 0.5


def test_labels_and_numbers():
    assert label_of("v", {"long_name": "speed", "units": "m s-1"}) == "speed (m s⁻¹)"
    assert label_of("alpha", {"units": "1"}) == "alpha"
    assert [number(v) for v in (1234567.8, 0.123456, np.nan)] == ["1,234,568", "0.1235", "–"]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1.23456, 0.0456, "1.235 ± 0.046"), (3351.2, 143, "3,350 ± 140"), (np.nan, 1, "–")],
)
def test_a_value_has_the_digits_that_its_error_allows(value, error, text):
    cell = xr.Dataset({"nu": value, "doubt": ((), error, Meaning(Kind.ERROR, of="nu").attrs())})
    assert estimate_of(cell, "nu") == text


def test_text_never_becomes_markup():
    text = '"><x>'
    made = [
        html.tag("note", text),
        html.caption(text, text),
        html.heading(text, text),
        html.status(text),
        html.table([(text, text, text)]),
        html.link(f"http://127.0.0.1/{text}", text),
    ]
    assert all("&quot;&gt;&lt;x&gt;" in markup and "<x>" not in markup for markup in made)
    assert html.link("javascript:0", "there") == ""
    assert "$$" not in html.plain("$$x$$")
