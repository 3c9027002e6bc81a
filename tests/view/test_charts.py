"""The dashboard's charts, as the Bokeh figures that are sent to the browser."""

import numpy as np
import xarray as xr
from bokeh import models
from bokeh.document import Document
from bokeh.io.doc import patch_curdoc

from localcov.presentation.charts import Chart, Coloured, Curve
from localcov.view.dashboard.charts import rendered


def test_a_contour_lies_at_its_level():
    at = np.linspace(-3, 3, 61)
    bell = xr.DataArray(np.exp(-(at[:, None] ** 2 + at**2)), name="bell")
    figure = rendered(Chart([Coloured(at, at, bell, contour=0.5)], "x", "y", "A bell", aspect=1))
    (lines,) = (r.data_source.data for r in figure.renderers if type(r.glyph) is models.MultiLine)
    radii = np.hypot(*(np.concatenate(lines[axis]) for axis in ("xs", "ys")))
    assert len(radii) > 20
    np.testing.assert_allclose(radii, np.log(2) ** 0.5, rtol=0.01)


def test_a_level_that_is_not_reached_draws_no_line():
    at = np.arange(5.0)
    flat = Coloured(at, at, xr.DataArray(np.zeros((5, 5)), name="flat"), contour=0.5)
    figure = rendered(Chart([flat], "x", "y", "Flat"))
    assert not any(len(r.data_source.data.get("xs", ())) for r in figure.renderers)


def test_a_chart_leaves_the_current_page_alone():
    """Charts are made in threads, where the current document may be a page that is being served."""
    page = Document()
    theme = page.theme
    with patch_curdoc(page):
        rendered(Chart([Curve(np.arange(3.0), np.arange(3.0))]))
    assert page.theme is theme
