"""How far the shortcuts move the estimates, in standard errors.

The reference does everything on all rows, fits every dimension that it reaches, converges fifty
times more tightly, and gives the link more waves.
For the paper's method, the reference sums over all pairs instead of binning.
"""

from __future__ import annotations

import argparse
import warnings
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from benchmarks.common.designs import DESIGNS, draw, uniform
from benchmarks.common.runner import RUNS, run
from cateformula import cate
from cateformula._estimator.step2_imputation import precision
from cateformula._inference import sandwich
from cateformula._regression.combined import weighing
from cateformula._regression.kernel import nadaraya_watson
from cateformula._regression.series import features as series
from cateformula._regression.series import gauss_newton
from cateformula._regression.series import search as series_search
from cateformula.exceptions import CateFormulaWarning


def with_outliers(rng, n):
    x = uniform(6)(rng, n)
    x[0, : n // 1000] *= 300
    return x


def level_off(x):
    return 2 * np.tanh(x[0] + x[1])


STRETCHED = replace(
    DESIGNS["linear"], baseline=lambda x: x[2], effect=level_off, propensity=lambda x: 0.5
)
CASES = {
    "product": DESIGNS["product"],
    "long tails": replace(STRETCHED, covariates=lambda rng, n: rng.standard_t(2.5, (6, n))),
    "outliers": replace(STRETCHED, covariates=with_outliers),
}


def richer_series(dim):
    coarse = series.coarse_series(dim)
    return series.series(
        dim, coarse.waves * 2, coarse.reach * 3 // 2, coarse.warp, coarse.bend_limit
    )


def measure(method, design, n, seed):
    DESIGNS[design] = CASES[design]
    case = draw(design, n, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CateFormulaWarning)
        if method == "robust":
            quick = cate(case.formula, case.data).get_prediction(case.fresh)
            with (
                patch.object(series_search, "START_ROWS", n),
                patch.object(precision, "PLAIN_ROWS", n),
                patch.object(weighing, "PLAIN_ROWS", n),
                patch.object(sandwich, "VARIANCE_UNITS", n),
                patch.object(gauss_newton, "TOLERANCE", gauss_newton.TOLERANCE / 50),
                patch.object(gauss_newton, "coarse_series", richer_series),
            ):
                exact = cate(case.formula, case.data).get_prediction(case.fresh)
            reference, errors = exact.predicted_mean, exact.se_mean
        else:
            dim = 2 if design == "product" else 1
            res = cate(case.formula, case.data, method=method, dim=dim, outcome_dim=dim)
            quick = res.get_prediction(case.fresh)
            with patch.object(nadaraya_watson, "MAX_EXACT_ROWS", {}):
                reference, errors = res.predict(case.fresh), quick.se_mean
    return {
        "shift": np.sqrt(np.mean(((quick.predicted_mean - reference) / quick.se_mean) ** 2)),
        "errors": np.sqrt(np.mean((quick.se_mean / errors - 1) ** 2)),
        "exact_rmse": np.sqrt(np.mean((reference - case.truth) ** 2)),
        "rmse": np.sqrt(np.mean((quick.predicted_mean - case.truth) ** 2)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=1_000_000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    sizes = {"robust": {1000: 5, 10_000: 5, 100_000: 2, 1_000_000: 1}, "huang-yang": {10_000: 2}}
    tasks = [
        {"method": method, "design": design, "n": n, "seed": 500_000 + seed}
        for method, counts in sizes.items()
        for n, count in counts.items()
        for design in CASES
        for seed in range(count)
        if n <= args.largest
    ]
    runs = run(measure, tasks, RUNS / "approximation.jsonl", args.jobs)
    means = runs.groupby(["method", "n", "design"], sort=False).mean()
    layout = "{shift:.2f} / {errors:.1%} / {rmse:.3f} ({exact_rmse:.3f})"
    cells = means.apply(lambda row: layout.format(**row), axis=1)
    print("Shift in standard errors / change in those errors / RMSE (the reference's)\n")
    print(cells.unstack(sort=False).reset_index().to_markdown(index=False, intfmt=","))


if __name__ == "__main__":
    main()
