"""Step 3: reduce the imputed effects to their own indices."""

import numpy as np

from cateformula._data.sample import Sample
from cateformula._estimator.settings import Steps
from cateformula._estimator.stages import Nuisances, Response
from cateformula._regression.base import Guidance, Regression
from cateformula._regression.select import Reduction, reduce


def reduce_effects(
    sample: Sample, method: Steps, nuisances: Nuisances, response: Response, dim: int | None
) -> Reduction:
    """The outcome models' indices are tried first, since effects often follow them."""
    hints = np.hstack([fit.basis for fit in nuisances.fits])[: sample.n_modifiers]
    data = Regression.on(sample, sample.effect_columns, response.effects, response.weights)
    return reduce(method.search(data, Guidance(dim or 1, hints=hints)), dim, method.max_dim)
