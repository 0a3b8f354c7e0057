"""The options of a fit, and what the steps ask of a method."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from cateformula._data.sample import Sample
from cateformula._estimator.stages import Imputed, Nuisances, Response, Smoothed
from cateformula._regression.base import Guidance, Regression, Search
from cateformula._regression.select import Reduction
from cateformula._utils.types import Floats

IMPUTATIONS = ("residual", "regression", "aipw", "ipw", "matching", "unreduced")
DOUBLY_ROBUST = ("residual", "aipw")
PROPENSITY_METHODS = ("flexible", "logit", "index")
Levels = tuple[float, float] | None  # the arms or doses compared; None for a slope or for two arms
Learners = tuple[Any, Any]  # the user's classifier and regressor
NO_LEARNERS = None, None


@dataclass(frozen=True)
class Settings:
    """Pairs are (control, treated)."""

    imputation: str | None  # None leaves it to the default method's second step
    propensity: str  # one of PROPENSITY_METHODS, "known" or "learner"
    dim: int | None = None
    outcome_dim: tuple[int | None, int | None] = (None, None)
    outcome_basis: tuple[Floats | None, Floats | None] = (None, None)
    scale: str = "difference"  # or "ratio"
    quantile: float | None = None  # where the sample's outcome stands for that quantile
    levels: Levels = None
    design: str | None = None  # a key of `estimands.DESIGNS`
    design_options: dict[str, Any] = field(default_factory=dict)  # the arguments of its class


@dataclass(frozen=True)
class Given:
    """What step 1 takes as it is: values by row, or else the user's learners."""

    propensity: Floats | None = None  # (arms, n)
    outcome_means: Floats | None = None  # (arms, n), cross-fitted
    classifier: Any = None
    regressor: Any = None
    outcome_starts: Mapping[int, Floats] = field(default_factory=dict)  # bases, by arm


class FirstStep(Protocol):
    def contrast(self, sample: Sample, levels: Levels) -> tuple[Sample, Nuisances]:
        """One contrast's scores and models, with the sample as that contrast sees it."""


class Steps(Protocol):
    """Where the default method and the paper's differ. Each has its file in ``_methods``."""

    @property
    def name(self) -> str: ...

    @property
    def max_dim(self) -> int: ...

    @property
    def seed(self) -> int: ...

    @property
    def least_outcome_dim(self) -> int: ...

    @property
    def relinearises(self) -> bool:
        """Whether an estimand that is not linear is fitted again at its fit."""

    def search(self, data: Regression, guidance: Guidance) -> Search: ...

    def impute(self, sample: Sample, settings: Settings, nuisances: Nuisances) -> Imputed: ...

    def searched_response(self, imputed: Imputed, dim: int | None) -> Response: ...

    def smooth(self, sample: Sample, imputed: Imputed, effect: Reduction) -> Smoothed: ...


def require_doubly_robust(option: str, method: Steps, settings: Settings) -> None:
    if method.name != "robust" or settings.imputation not in (None, *DOUBLY_ROBUST):
        raise ValueError(
            f"{option} needs method='robust' and a doubly robust imputation. Leave out method= and "
            "imputation=."
        )
