"""The results of one multi-index regression."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from cateformula._data import ModelData
from cateformula._data.formula.namespace_state import require_restorable
from cateformula._estimator.step1_outcomes.reductions import arm_regression
from cateformula._methods.base import Method
from cateformula._regression.base import Regression
from cateformula._regression.select import Reduction
from cateformula._report.summary import Facts, Notes, Paragraph, Summary, Table
from cateformula._results.headings import read_title
from cateformula._results.index_summary import index_notes, index_tables, summary_labels
from cateformula._results.indices import IndexCoefficients
from cateformula._results.support import Support, on_complete_rows
from cateformula._results.wording import dimension_fact, sample_facts
from cateformula._storage.state import regression_from_state, regression_to_state
from cateformula._utils.parallel import one_blas_thread
from cateformula._utils.types import Floats

_TITLE = "Multi-index regression"


def whole_regression(data: ModelData) -> Regression:
    sample = data.sample
    return Regression.on(sample, sample.covariates, sample.outcome)


class IndexResults(IndexCoefficients):
    """A regression of an outcome on a few linear indices, through a smooth link.

    Returned by :func:`index_regression`, and held in ``CATEResults.outcome_models``.
    """

    def __init__(
        self,
        data: ModelData,
        reduction: Reduction,
        method: Method,
        anchors: list[int],
        arm: int | None = None,
    ) -> None:
        super().__init__(data, reduction, method, anchors)
        self._arm = arm

    @cached_property
    def _regression(self) -> Regression:
        if self._arm is None:
            return whole_regression(self._data)
        return arm_regression(self._data.sample, self._arm)

    @property
    def _rows(self) -> pd.Index:
        index = self._data.index
        return index if self._arm is None else index[self._data.sample.arms[self._arm]]

    @property
    def _names(self) -> list[str]:
        return self._data.modifier_names + self._data.control_names

    @property
    def _basis_covariance(self) -> Floats:
        basis = self._reduction.reported.basis
        if not len(self._reduction.criteria):
            return np.zeros((basis.size, basis.size))
        with one_blas_thread():
            return self._reduction.reported.basis_covariance(self._regression)

    @property
    def model(self) -> SimpleNamespace:
        """Only ``endog_names`` and ``exog_names``, which statsmodels' ``summary_col`` reads."""
        return SimpleNamespace(endog_names=self._outcome_name, exog_names=list(self.params.index))

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean at the rows used."""
        return self.predict()

    def _design(self, new: Any) -> tuple[Floats, pd.Index]:
        return (self._regression.x, self._rows) if new is None else self._data.new_covariates(new)

    def predict(self, new: Any = None) -> pd.Series:
        """The fitted mean at given values of the covariates.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the covariates' columns. By default, the fitted rows.

        Returns
        -------
        Series
        """
        x, index = self._design(new)
        if new is not None:
            Support.of(self._regression.x, self._reduction.fit.basis).warn_outside(x)
        values = on_complete_rows(self._reduction.fit.predict, x)
        return pd.Series(values, index, name=self._outcome_name)

    def indices(self, new: Any = None) -> pd.DataFrame:
        """The value of each index at each row.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the covariates' columns. By default, the fitted rows.

        Returns
        -------
        DataFrame
            A column for each index.
        """
        return self._index_frame(*self._design(new))

    def summary(
        self,
        alpha: float = 0.05,
        *,
        full: bool = False,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> Summary:
        """The fit and its index coefficients.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.
        full, title, yname, xname : optional
            As for :meth:`CATEResults.summary`.

        Returns
        -------
        Summary
        """
        labels, title = summary_labels(self, yname, xname), read_title(title, _TITLE)
        data, rows = self._data.marked, f"{self.nobs:,}"
        if self._arm is not None:
            rows += f" with {data.treatment_name} = {data.arm_labels[self._arm]}"
        facts = [
            ("Outcome", data.outcome_name),
            *sample_facts(data, rows, self._regression.clusters),
        ]
        facts += [("Method", self._method.name), dimension_fact(self._reduction)]
        notes = index_notes(self, alpha, full) + (data.notes if self._arm is None else [])
        if not len(self._reduction.criteria):
            notes.append("The basis was given, not estimated, so it has no standard errors.")
            tables = [Table(self.basis, "Given indices")]
            return Summary(title, [Facts(facts), *tables, Notes(notes)], labels)
        flat = [] if self.dim else [Paragraph("The fitted mean is the same for every row.")]
        blocks = [Facts(facts), *flat, *index_tables(self, alpha, full), Notes(notes)]
        return Summary(title, blocks, labels)

    def __getstate__(self) -> dict[str, Any]:
        parts = self._data, self._reduction, self._method, self._wanted_anchors, self._arm
        state = regression_to_state(*parts)
        require_restorable(state["data"]["design"]["namespace"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        IndexResults.__init__(self, *regression_from_state(state))

    def __deepcopy__(self, memo: dict[int, Any]) -> IndexResults:
        return IndexResults(
            self._data, self._reduction, self._method, self._wanted_anchors, self._arm
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<IndexResults: {self._outcome_name}, {self.nobs:,} rows, dimension {self.dim}>"


IndexResults.__module__ = "cateformula"  # which its pickles name, since this module is free to move
