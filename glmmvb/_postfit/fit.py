"""A finished fit, which is all that the computations after it need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._conflicts import IMPUTATIONS, QUASI, SURVIVAL, refuse
from .._design.design import Design
from .._fit.estimates import Estimates, Posterior
from .._fit.options import Options
from .._io.files import RecordedWithPandas
from .._refits.pooled import Pooled
from .._specification.specification import Labels, Layout, Specification
from .._util import Array, Cache, mean_of
from ..families._base import is_survival, traits
from ..families._density import Density, observations


@dataclass(frozen=True, eq=False)
class Fit(RecordedWithPandas):
    """The estimates, with the model and the options that gave them."""

    candidates: Specification  # the model as it was built, with all its candidate slopes
    estimates: Estimates
    options: Options
    refitted: bool = False  # its columns are those that an earlier fit selected
    averaged: bool = False  # the estimates are a posterior over models
    chosen_use_t: bool | None = None  # if the user has set ``results.use_t``
    new_groups: Pooled | None = None  # what predicts a row that shares no group with the data

    @cached_property
    def specification(self) -> Specification:
        """The model without the slopes that were dropped."""
        return self.candidates.fitted(self.estimates)

    @cached_property
    def tables(self) -> list["Fit"]:
        """The same estimates with each table. There is mostly one, which is this fit itself."""
        if self.candidates.imputations is None:
            return [self]
        return [replace(self, candidates=model) for model in self.candidates.tables]

    @cached_property
    def cache(self) -> Cache:
        """For what the methods work out from this fit alone."""
        return Cache()

    @property
    def design(self) -> Design:
        """The design of a fit that has only one table, such as one of `tables`."""
        return self.specification.design

    @cached_property
    def layout(self) -> Layout:
        """What all tables share."""
        return self.specification.layout

    @property
    def labels(self) -> Labels:
        return self.specification.labels

    @property
    def posterior(self) -> Posterior:
        return self.estimates.posterior

    @cached_property
    def density(self) -> Density:
        """The family at its estimated dispersion and parameters."""
        return self.estimates.density(self.options.family)

    @property
    def row_density(self) -> Density:
        """The fitted family, with the further predictors of the fitted rows."""
        each = [
            table.design.further_predictors(self.posterior.coefficients) for table in self.tables
        ]
        return self.density.with_predictors(mean_of(each))

    @property
    def after_selection(self) -> bool:
        """Whether the estimates take as given some terms that the data have chosen."""
        chosen = self.estimates.penalized or self.refitted or self.estimates.slopes is not None
        return chosen and not self.averaged

    @property
    def predictor(self) -> Array:
        """The linear predictor of each fitted row, at the posterior mean of its effects."""
        self.layout  # noqa: B018 (raises if the rows were removed)
        assert self.estimates.predictor is not None
        return self.estimates.predictor

    @property
    def observed(self) -> Array:
        """The responses, as `density` takes them."""
        return observations(self.density.family, self.response)

    @property
    def response(self) -> dict[str, Array]:
        """The response's record, with var_weights for variances that differ by visit.

        It is the first table's. Only `is_imputed` rows have another in the others.
        """
        series = self.layout.series
        serial = self.estimates.serial
        response = self.tables[0].design.response
        if series and serial and series.kind == "us":
            return response | {"var_weights": serial.precision_at(series.times)}
        return response

    @property
    def is_imputed(self) -> Array:
        """Whether each row's response differs between the tables."""
        return np.ptp([table.design.y for table in self.tables], axis=0) > 0

    @property
    def llf(self) -> float:
        """The log-likelihood, which is the restricted one only if the user has asked for REML.

        It is NaN for a family that has only a quasi-likelihood.
        """
        if traits(self.options.family).quasi:
            return np.nan
        if self.options.reml or self.estimates.ml_llf is None:
            return self.estimates.llf
        return self.estimates.ml_llf

    @property
    def reml(self) -> bool:
        """Whether the variances are REML's."""
        return bool(self.options.reml) or self.estimates.ml_llf is not None

    def refuse(self, call: str, **details: str) -> None:
        """Refuse a call that does not work with this fit's imputations or family."""
        has = {
            IMPUTATIONS: self.candidates.imputations is not None,
            QUASI: traits(self.options.family).quasi,
            SURVIVAL: is_survival(self.options.family),
        }
        refuse([name for name, is_present in has.items() if is_present], call, **details)

    @property
    def use_t(self) -> bool:
        """Whether tests use the t distribution, and not the normal."""
        has_df = self.estimates.uncertainty.df is not None
        return has_df if self.chosen_use_t is None else self.chosen_use_t

    @property
    def df_resid(self) -> float:
        return self.estimates.nobs - len(self.estimates.support)

    def test_df(self, contrasts: Array) -> Array | None:
        """Return `Estimates.contrast_df`, or None if the tests are normal."""
        return self.estimates.contrast_df(contrasts) if self.use_t else None
