"""The linearised features of a fit, and their cross-products over the rows."""

from __future__ import annotations

import numpy as np

from cateformula._regression.series.features import Series
from cateformula._regression.series.link import (
    Moments,
)
from cateformula._regression.standardize import Standardized
from cateformula._utils.linalg import (
    blocks,
)
from cateformula._utils.passes import sum_over_blocks
from cateformula._utils.types import Floats


def linearize(series: Series, u: Floats, link: Floats, z: Floats, out: Floats) -> None:
    """Write the derivatives of the fit in the link's coefficients, then in the directions."""
    gradient = series.fill(u, out[: series.size], link)
    by_index = out[series.size : series.size + len(u) * len(z)].reshape(len(u), *z.shape)
    np.multiply(gradient[:, None, :], z, out=by_index)


def cross_products(
    data: Standardized, series: Series, directions: Floats, link: Floats | None
) -> Moments:
    """Without the link's coefficients, only the link's own features are used."""
    size = series.size + (0 if link is None else directions.size)

    def block_products(rows: slice) -> Floats:
        z = data.z(rows)
        features = np.empty((size + 1, z.shape[1]))
        if link is None:
            series.fill(directions @ z, features[:size])
        else:
            linearize(series, directions @ z, link, z, features)
        features[size] = data.y[rows]
        if data.is_weighted:
            features *= np.sqrt(data.weights[rows])
        return np.dot(features, features.T)

    products = sum_over_blocks(block_products, blocks(len(data.y)))
    gram, cross, total = products[:size, :size], products[size, :size], products[size, size]
    return Moments(gram, cross, total, data.n_rows, link)
