"""What the bootstrap's refits cost, and whether starting from the fit narrows their draws.

The same resamples are fitted twice: as the bootstrap does it, and from a cold start.
"""

from __future__ import annotations

import argparse
import time
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.common.cases import case
from cateformula import cate
from cateformula._methods.fit import Fit

DESIGNS = ["product", "linear", "wave", "faint", "confounded"]
SEED, PLAIN_FITS = 500_000, 5


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def measure(design, n, reps):
    sample = case(design, n, SEED)

    def plain():
        res = cate(sample.formula, sample.data, **sample.options)
        res.get_prediction(sample.fresh)
        return res

    def refits():
        return res.bootstrap(reps, at=sample.fresh.head(50), refit=True, seed=0)

    res = plain()
    before = timed(lambda: [plain() for _ in range(PLAIN_FITS)])[1]
    warm, seconds = timed(refits)
    after = timed(lambda: [plain() for _ in range(PLAIN_FITS)])[1]
    with patch.object(Fit, "resume", Fit.rerun):
        cold, cold_seconds = timed(refits)
    spreads = (warm.draws.std() / cold.draws.std()).to_numpy()
    unit = (before + after) / (2 * PLAIN_FITS) * reps / 199
    return {
        "199 refits, in plain fits": f"{seconds / unit:.0f}",
        "From a cold start": f"{cold_seconds / unit:.0f}",
        "Spread over the cold start's: average": f"{spreads[0]:.2f}",
        "Predictions": f"{np.mean(spreads[1:51]):.2f}",
        "Coefficients": f"{np.nanmedian(spreads[51:]):.2f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=DESIGNS)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--reps", type=int, default=199)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = {design: measure(design, args.rows, args.reps) for design in args.designs}
    print(pd.DataFrame(rows).T.rename_axis("Design").to_markdown(disable_numparse=True))


if __name__ == "__main__":
    main()
