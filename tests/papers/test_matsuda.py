"""A small version of Matsuda's study: his design at full size, with fewer replicates and places."""

import numpy as np
import pytest

from tests.papers import matsuda
from tests.papers.matsuda import DIAGONAL, MESH, TABLE_1, band, holds, in_papers_basis, truth


def test_the_design_gives_the_true_coefficients_of_table_1():
    np.testing.assert_allclose(in_papers_basis(truth(MESH)).T, TABLE_1[..., 0], atol=0.011)


def test_the_study(capsys):
    results = matsuda.run_layout(1, 50, full=False)
    true = truth(MESH)[DIAGONAL]
    for method, most in (("debiased", 1.6), ("spline", 1.35)):
        found = band(results[method][0][:, DIAGONAL])
        assert holds(found, true).all(), method
        assert np.abs(np.log(found[..., 0] / true)).max() < np.log(most), method
        assert (matsuda.coverage(*results[method]) > 0.85).all(), method
    classic = band(results["classic"][0][:, DIAGONAL])
    assert classic[:, [0, 3], 0] == pytest.approx(true[:, [0, 3]], rel=0.45)

    ours = band(in_papers_basis(results["spline"][0])).swapaxes(0, 1)
    assert holds(ours, TABLE_1[..., 0]).all()
    assert np.median((ours[..., 2] - ours[..., 1]) / (TABLE_1[..., 3] - TABLE_1[..., 2])) < 1

    matsuda.report(results)
    assert "| nu | θ00 | 2.85 | 2.10 (1.50 to 3.58) |" in capsys.readouterr().out
