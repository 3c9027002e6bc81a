import numpy as np
import pytest

from localcov.methods.spectral import mixture
from localcov.methods.spectral.gridded.fit import WeightedWaves
from tests.methods.spectral.gridded.matern_truth import covariance


def test_the_basis_is_orthonormal_and_alternates_in_parity():
    for size in 16, 33, 128:
        basis = mixture.basis(size)
        np.testing.assert_allclose(basis.T @ basis, np.eye(size), atol=1e-10)
        np.testing.assert_allclose(basis[::-1], basis * (-1) ** np.arange(size), atol=1e-10)


@pytest.mark.parametrize(
    ("nu", "aspect", "footprint"),
    [(0.2, 1, "point"), (1, 1, "point"), (2.5, 2, "point"), (1, 0.5, "area")],
)
def test_expected_power_matches_the_dense_covariance(nu, aspect, footprint):
    size, reach = 20, 6
    axes = (aspect**-0.5, 0), (0, -(aspect**0.5))
    dense = covariance(size, nu, reach, axes=axes, subpixels=1 if footprint == "point" else 40)
    waves = np.kron(mixture.basis(size), mixture.basis(size))
    bins = mixture.bins(size, aspect == 1).ravel()
    exact = np.bincount(bins + 1, ((dense @ waves) * waves).sum(axis=0))[1:]

    weights = mixture.RATES**-nu * np.exp(-nu / reach**2 / mixture.RATES)
    weights = np.r_[weights, weights[-1] / (2**nu - 1), 0]
    table, counts = mixture.expected_power(size, aspect, footprint)
    assert counts.sum() == size**2 - 3
    np.testing.assert_allclose(weights @ table * counts / weights.sum(), exact, rtol=3e-3)


def test_the_classic_periodogram_is_literal_gram_schmidt():
    waves, places = WeightedWaves(16), np.indices((16, 16)).reshape(2, -1)
    phases = 2 * np.pi / 16 * waves.cycles @ places
    columns = np.vstack(
        [np.ones(256), places, np.stack([np.cos(phases), np.sin(phases)], 1).reshape(-1, 256)]
    )
    root = np.sqrt(waves.weight).reshape(-1, 1)
    filters = (np.linalg.qr(columns.T * root).Q * root)[:, 3:]
    window = np.random.default_rng(0).standard_normal((1, 16, 16))
    squares = (window.ravel() @ filters) ** 2
    np.testing.assert_allclose(waves.power(window)[0], squares[::2] + squares[1::2], rtol=1e-7)
    np.testing.assert_allclose(waves.noise, (filters**2).sum(axis=0).reshape(-1, 2).mean(axis=1))
