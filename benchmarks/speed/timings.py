"""Time and memory beside the fastest peers, on the `product` design and on ACIC 2017.

The work is a default fit and intervals at 300 points. Each run has its own process, and is timed
after its imports, its data and a small first fit. Times are CPU seconds on one thread, but those
of `threads` are by the clock, and need two idle cores. Nothing is kept from an earlier run.
"""

from __future__ import annotations

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from hashlib import sha256
from statistics import median

ONE_THREAD = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
SEED, GROUP_ROWS = 500_000, 100
EXTENDED = {"arms": "linear", "dose": "curved"}


def load(problem, n, seed, folder):
    import numpy as np

    from benchmarks.common.designs import Draw, draw, frame
    from benchmarks.common.extended import extended
    from benchmarks.common.public import acic

    if problem == "acic":
        case = acic(folder, seed)
        return replace(case, fresh=case.fresh.head(300), truth=case.truth[:300])
    if problem in EXTENDED:
        formula, data, fresh = extended(problem, EXTENDED[problem], n, SEED + seed)
        return Draw(data, formula, frame(fresh), None, 0)
    case = draw("product", n, SEED + seed)
    if problem == "absorbed":
        rng = np.random.default_rng(seed)
        group = rng.integers(n // GROUP_ROWS, size=n)
        data = case.data.assign(y=case.data["y"] + rng.standard_normal(n // GROUP_ROWS)[group])
        return replace(case, data=data, options={"absorb": group})
    return case


def ours(problem, case, n_jobs):
    from cateformula import cate, cate_arms, cate_dose

    if problem == "arms":
        res = cate_arms(case.formula, case.data, n_jobs=n_jobs).contrast(1)
    elif problem == "dose":
        res = cate_dose(case.formula, case.data, n_jobs=n_jobs).contrast(1, -1)
    else:
        res = cate(case.formula, case.data, n_jobs=n_jobs, **case.options)
    prediction = res.get_prediction(case.fresh)
    return prediction.predicted_mean, prediction.se_mean


def econml(name, case):
    """With LightGBM for both nuisance models, which is several times faster than its default."""
    from econml import dml
    from lightgbm import LGBMClassifier, LGBMRegressor

    quiet = {"n_jobs": 1, "verbose": -1}
    model = getattr(dml, name)(
        model_y=LGBMRegressor(**quiet),
        model_t=LGBMClassifier(**quiet),
        discrete_treatment=True,
        random_state=0,
        **({"n_jobs": 1} if name == "CausalForestDML" else {}),
    )
    model.fit(case.data["y"], case.data["a"], X=case.data[case.fresh.columns].to_numpy())
    inference = model.effect_inference(case.fresh.to_numpy())
    return inference.point_estimate, *inference.conf_int()


def work_here(estimator, problem, n, seed, n_jobs, folder, traced):
    import numpy as np

    from benchmarks.common.peers import bcf

    def work(problem, case):
        if estimator == "ours":
            return ours(problem, case, n_jobs)
        return bcf(case, seed) if estimator == "BCF" else econml(estimator, case)

    warnings.simplefilter("ignore")
    if estimator == "BCF":
        import stochtree  # noqa: F401
    else:
        work("product", load("product", 300, 0, None))
    case = load(problem, n, seed, folder)
    if traced:
        tracemalloc.start()
    cpu, wall = time.process_time(), time.perf_counter()
    found = np.array(work(problem, case))
    return {
        "cpu": time.process_time() - cpu,
        "wall": time.perf_counter() - wall,
        "rmse": None if case.truth is None else np.sqrt(np.mean((found[0] - case.truth) ** 2)),
        "numbers": sha256(found.tobytes()).hexdigest(),
        "frame": int(case.data.memory_usage().sum()),
        "allocated": tracemalloc.get_traced_memory()[1],
        "resident": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024),
    }


@cache
def measure(estimator, problem, n, seed=0, n_jobs=1, folder=None, traced=False):
    task = json.dumps([estimator, problem, n, seed, n_jobs, folder, traced])
    command = [sys.executable, "-m", __spec__.name, "--task", task]
    output = subprocess.check_output(command, env=os.environ | dict.fromkeys(ONE_THREAD, "1"))
    return json.loads(output.splitlines()[-1])


def seeds(estimator, n):
    return range(5 if n <= (10_000 if estimator == "CausalForestDML" else 100_000) else 1)


def typical(estimator, problem, n, key="cpu"):
    """The median over a few samples, where they are quick."""
    return median(measure(estimator, problem, n, seed)[key] for seed in seeds(estimator, n))


def start(args):
    """By the clock, in new processes and with compiled files, as an installed package has."""
    first_fit = "cate('bwt ~ smoke | visits + educ + age', datasets.pennsylvania())"
    scripts = {
        "pandas": "import pandas",
        "`import cateformula`": "import cateformula",
        "`from cateformula import cate`": "from cateformula import cate",
        "That and a first fit": f"from cateformula import cate, datasets; {first_fit}",
    }
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    times = {label: [] for label in scripts}
    for _ in range(15):
        for label, script in scripts.items():
            began = time.perf_counter()
            subprocess.run([sys.executable, "-c", script], check=True, env=environment)
            times[label].append(time.perf_counter() - began)
    pandas = median(times.pop("pandas"))
    for label, own in ((label, median(each)) for label, each in times.items()):
        yield f"{label}, over `import pandas`", own / pandas, f"{own:.2f} s and {pandas:.2f} s"


def peers(args):
    sizes = {"CausalForestDML": (10**3, 10**4, 10**5), "LinearDML": (10**5, 10**6)}
    for peer, n in ((name, n) for name in sizes for n in sizes[name] if n <= args.largest):
        for seed in seeds(peer, n):  # in turn, so that a busy spell slows both
            for each in ("ours", peer):
                measure(each, "product", n, seed)
        own, other = (typical(each, "product", n) for each in ("ours", peer))
        errors = " and ".join(
            f"{typical(each, 'product', n, 'rmse'):.3f}" for each in ("ours", peer)
        )
        detail = f"{own:.2f} s and {other:.2f} s; RMSE {errors}"
        yield f"Speed over {peer}, {n:,} rows", other / own, detail


def acic(args):
    if args.data is None:
        print("ACIC 2017 is skipped without --data.", file=sys.stderr)
        return
    own, other = (measure(each, "acic", 0, 1, folder=args.data) for each in ("ours", "BCF"))
    detail = f"{own['cpu']:.2f} s and {other['cpu']:.1f} s"
    yield "Speed over BCF, ACIC 2017", other["cpu"] / own["cpu"], detail


def _gain_of_matrix_products():
    """What two threads gain on work that never holds the interpreter's lock."""
    import numpy as np
    from threadpoolctl import threadpool_limits

    def work(values):
        for _ in range(200):
            np.dot(values, values.T)

    tasks, times = np.ones((2, 60, 16_384)), []
    for workers in (1, 2):
        with threadpool_limits(1), ThreadPoolExecutor(workers) as pool:
            began = time.perf_counter()
            list(pool.map(work, tasks))
            times.append(time.perf_counter() - began)
    return times[0] / times[1]


def threads(args):
    n = min(args.largest, 10**6)
    for seed in range(3):
        one, two = measure("ours", "product", n, seed), measure("ours", "product", n, seed, 2)
        numbers = "identical" if one["numbers"] == two["numbers"] else "DIFFERENT"
        detail = f"{one['wall']:.1f} s and {two['wall']:.1f} s; {numbers} numbers"
        detail += f"; matrix products alone gain {_gain_of_matrix_products():.2f}"
        yield f"Speed of n_jobs=2 over n_jobs=1, {n:,} rows", one["wall"] / two["wall"], detail


def scaling(args):
    steps = [(problem, 10**6) for problem in ("product", "arms", "dose", "absorbed")]
    for problem, n in (step for step in [*steps, ("product", 10**7)] if step[1] <= args.largest):
        short, long = typical("ours", problem, n // 10), typical("ours", problem, n)
        label = f"Time for {n:,} rows over {n // 10:,}, {problem}"
        yield label, long / short, f"{short:.2f} s and {long:.1f} s"
    n = min(args.largest, 10**6)
    plain, absorbed = typical("ours", "product", n), typical("ours", "absorbed", n)
    label = f"Time with {n // GROUP_ROWS:,} absorbed groups over none, {n:,} rows"
    yield label, absorbed / plain, f"{plain:.1f} s and {absorbed:.1f} s"


def memory(args):
    """Allocations are traced, since the process's own peak includes drawing the sample."""
    run = measure("ours", "product", args.largest, n_jobs=2, traced=True)
    frame, allocated, resident = (run[key] / 2**20 for key in ("frame", "allocated", "resident"))
    detail = f"{allocated:,.0f} MB and {frame:,.0f} MB; {resident:,.0f} MB for the whole process"
    yield (
        f"Peak memory beyond the frame over the frame, {args.largest:,} rows",
        allocated / frame,
        detail,
    )


PARTS = {part.__name__: part for part in (start, peers, acic, threads, scaling, memory)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--largest", type=int, default=10**7, help="the most rows")
    parser.add_argument("--data", help="the folder that holds acic2017")
    parser.add_argument("--task", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.task:
        print(json.dumps(work_here(*json.loads(args.task))))
        return
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    print("| Measure | Ratio | From |\n|---|---|---|")
    for name in args.parts or PARTS:
        for label, ratio, detail in PARTS[name](args):
            print(f"| {label} | {ratio:.2f} | {detail} |", flush=True)


if __name__ == "__main__":
    main()
