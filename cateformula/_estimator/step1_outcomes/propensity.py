"""Each row's chance of each arm."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit, logit, softmax

from cateformula._data.sample import Sample
from cateformula._estimator.settings import Given, Steps
from cateformula._estimator.step1_outcomes.learners import learned_propensity
from cateformula._regression.base import Guidance, Regression
from cateformula._regression.select import reduce
from cateformula._regression.standardize import Scaling
from cateformula._regression.terms.cells import threshold_index
from cateformula._regression.terms.dictionary import Dictionary, Terms
from cateformula._regression.terms.glm import fit_glm, multinomial_logit
from cateformula._regression.terms.selection import TermModel, select_terms
from cateformula._tuning import CALIBRATION_Z, NUISANCE_MAX_DIM, TERM_RIDGE, TERM_ROUNDS
from cateformula._utils.linalg import whitener
from cateformula._utils.types import Bools, Floats, Ints


@dataclass(frozen=True)
class Propensities:
    values: Floats  # (arms, n), before any bound
    terms: Terms  # those that predict the treatment, where a logit sought them
    recalibrated: bool = False
    is_complete: bool = True  # whether that search came to its end


def _membership(sample: Sample, arm: Bools) -> Regression:
    return Regression.on(sample, sample.covariates, arm.astype(float))


def _design_effect(sample: Sample) -> float:
    """How far weights and clusters raise the variance of the arms' shares."""
    if sample.groups is not None:
        return 1.0
    departures = sample.arms.T - sample.arms @ sample.weights / sample.weights.sum()
    robust = np.sum(sample.unit_scores(departures * sample.weights[:, None]) ** 2)
    return max(float(robust / np.sum(sample.weights @ departures**2)), 1.0)


def _threshold_indices(data: Regression, scaling: Scaling, linear: TermModel) -> Floats:
    return threshold_index(data, scaling, data.y - expit(linear.fitted), linear.given[1:])


def _logits(sample: Sample, terms: Terms, flexible: bool) -> Propensities:
    """Each arm against the rest, and with several arms then jointly on all that any one needed.

    A flexible logit's lines have a prior under which together they move the log odds by about 1,
    so that it stands any number of columns. A line that needs more is added as a term.
    """
    x, arms, scaling = sample.covariates, sample.arms, terms.dictionary.scaling
    precision = len(scaling.center) * _design_effect(sample) if flexible else TERM_RIDGE

    def lines(rows: slice | Ints) -> Floats:
        return scaling.apply(x[rows])

    fit = partial(select_terms, "binomial", given=lines, precision=precision, groups=sample.groups)
    compared = range(len(arms) == 2, len(arms))
    linear = {k: fit(_membership(sample, arms[k]), terms, rounds=0) for k in compared}
    if flexible:
        indices = [
            _threshold_indices(_membership(sample, arms[k]), scaling, linear[k]) for k in compared
        ]
        terms = replace(terms, indices=np.vstack(indices))
    optimism, is_complete = np.zeros(arms.shape), True
    for k in compared:
        data, start = _membership(sample, arms[k]), linear.pop(k)
        model = fit(
            data,
            terms,
            rounds=TERM_ROUNDS * flexible,
            cells=True,
            start=None if len(terms) else start,
        )
        terms, is_complete = model.added.terms, is_complete and model.is_complete
        if flexible and sample.groups is None:
            # Unshrunken slopes balance the arms exactly, which leaving a row out would spoil.
            information = sample.weights @ (expit(model.fitted) * expit(-model.fitted))
            optimism[k] = model.optimism("binomial", data) * precision / (precision + information)
    logs = np.array([np.zeros(len(x)), model.fitted])
    if len(arms) > 2:
        design = np.vstack([lines(slice(None)), terms.columns(x)])
        ridge = np.repeat([precision, TERM_RIDGE], [len(scaling.center), len(terms)])
        logs = multinomial_logit(design, arms, sample.weights, sample.groups, None, ridge)
    return Propensities(softmax(logs - optimism, axis=0), terms, is_complete=is_complete)


def _calibrated(values: Floats, data: Regression) -> Floats:
    """Boosted trees are often far too sure, which would pass for a lack of overlap."""
    design = np.vstack([np.ones(len(values)), logit(np.clip(values, 1e-6, 1 - 1e-6))])
    totals = data.unit_scores((design * (data.weights * (data.y - values))).T)
    scores = totals.sum(axis=0) @ whitener(totals.T @ totals)
    if scores @ scores <= CALIBRATION_Z**2:
        return values
    return expit(fit_glm("binomial", design, data.y, data.weights, np.zeros(2)) @ design)


def _learned(sample: Sample, classifier: object, seed: int) -> tuple[Floats, bool]:
    """Each arm against the rest. Also whether any had to be calibrated."""
    propensities, changed = [], False
    for arm in sample.arms[len(sample.arms) == 2 :]:
        raw = learned_propensity(classifier, replace(sample, treated=arm), seed)
        propensities.append(_calibrated(raw, _membership(sample, arm)))
        changed |= propensities[-1] is not raw
    if len(propensities) == 1:
        return np.array([1 - propensities[0], propensities[0]]), changed
    values = np.maximum(propensities, 1e-9)
    return values / values.sum(axis=0), changed


def model_propensities(sample: Sample, method: Steps, kind: str, given: Given) -> Propensities:
    """With fixed effects, they are given each group's numbers in the arms."""
    x, values, recalibrated = sample.covariates, given.propensity, False
    terms = Terms(Dictionary.of(x, sample.weights, sample.counts))
    if values is None and given.classifier is not None:
        values, recalibrated = _learned(sample, given.classifier, method.seed)
    elif values is None and kind == "index":
        search = method.search(_membership(sample, sample.treated), Guidance())
        chance = reduce(search, None, max(method.max_dim, NUISANCE_MAX_DIM)).fit.predict(x)
        values = np.array([1 - chance, chance])
    if values is None:
        return _logits(sample, terms, kind == "flexible")
    if sample.groups is not None:
        nothing, start = np.empty((0, len(x))), np.log(np.maximum(values, 1e-6))
        values = np.exp(
            multinomial_logit(nothing, sample.arms, sample.weights, sample.groups, start)
        )
    return Propensities(values, terms, recalibrated)
