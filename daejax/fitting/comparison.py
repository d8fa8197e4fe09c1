"""Fits of the same data against each other: information criteria, and the likelihood-ratio test."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import scipy  # Its parts load when they are first used.

from daejax.errors import DataError, ModelError
from daejax.fitting.result import Fit
from daejax.inference.select_engine import starts_diffuse

# Two searches that reach the same optimum agree in twice the log-likelihood to within this.
_SAME = 1e-4


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, the identified parameters that it took, and the p-value."""

    statistic: float
    df: int
    p_value: float

    def __str__(self) -> str:
        verdict = "fits significantly better" if self.p_value < 0.05 else "is not needed"
        return (
            f"Likelihood ratio {self.statistic:.4g} on {self.df} degrees of freedom, "
            f"p = {self.p_value:.3g}: at the 5% level the larger model {verdict}."
        )


class Criteria(NamedTuple):
    """One fit's row in a `Comparison`. A difference is to the lowest value among the fits."""

    log_likelihood: float
    n_params: int
    aic: float
    delta_aic: float
    bic: float
    delta_bic: float


@dataclass(frozen=True, repr=False)
class Comparison:
    """The table of `compare`. It shows as text, and as HTML in a notebook.

    Attributes:
        rows: The `Criteria` of each fit, by name and in the order given.
        n_observations: How many measured numbers each likelihood is the density of.
    """

    rows: Mapping[str, Criteria]
    n_observations: int

    def __getitem__(self, name: str) -> Criteria:
        return self.rows[name]

    def to_frame(self) -> Any:
        """The table in pandas: a row for each fit, and a column for each field of `Criteria`."""
        import pandas as pd

        return pd.DataFrame(list(self.rows.values()), pd.Index(list(self.rows), name="model"))

    def __repr__(self) -> str:
        from daejax.report.summary import comparison_table

        return comparison_table(self).as_text()

    def _repr_html_(self) -> str:
        from daejax.report.summary import comparison_table

        return comparison_table(self).as_html()


def compare(fits: Mapping[str, Fit]) -> Comparison:
    """Tabulate the log-likelihood, AIC and BIC of fits of the same data. Lower criteria are better.

    The models need not be nested. Both criteria count the identified parameters, `Fit.n_params`.

    Args:
        fits: A name for each fit, as in `{"one wall": a, "two walls": b}`.

    Raises:
        DataError: If the fits are of different data, or condition on different samples.
        ModelError: If a fit is a batch, has a prior or Huber's threshold, or stopped short of its
            highest likelihood; or if the fits differ in `outliers`, or in their number of
            `Diffuse()` states.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ModelError(
            'compare takes a dict from names to fits, as in dj.compare({"one wall": a, '
            '"two walls": b}). To see one fit beside its data, use result.plot().'
        )
    checked = _comparable({f"fit {name!r}": each for name, each in fits.items()})
    aic, bic = [float(each.aic) for each in checked], [float(each.bic) for each in checked]
    rows = {
        name: Criteria(
            float(each.log_likelihood), int(each.n_params), a, a - min(aic), b, b - min(bic)
        )
        for name, each, a, b in zip(fits, checked, aic, bic, strict=True)
    }
    return Comparison(rows, int(checked[0].n_observations))


def likelihood_ratio(small: Fit, large: Fit) -> LikelihoodRatio:
    """Test the fit `small` against `large`, of which its model must be a special case.

    The degrees of freedom are the difference in identified parameters, `Fit.n_params`. If the
    special case lies on a bound, such as a noise level of zero, the p-value is too large; for one
    parameter, twice too large.

    Raises:
        DataError, ModelError: As `compare` does, and if the fits show that they are not nested.
    """
    small, large = _comparable({"small fit": small, "large fit": large})
    df = int(large.n_params - small.n_params)
    statistic = 2 * float(large.log_likelihood - small.log_likelihood)
    if df == 0 and abs(statistic) <= _SAME:
        return LikelihoodRatio(0.0, 0, 1.0)  # Whatever was added, the data do not determine it.
    if df <= 0:
        raise ModelError(
            f"The second fit has {large.n_params} identified parameters and the first "
            f"{small.n_params}. Pass the smaller model first. For models that are not nested, use "
            "dj.compare."
        )
    if statistic < -_SAME:
        raise ModelError(
            "The larger model fits worse. Either it does not contain the smaller, or its fit ended "
            "at a local optimum: start it from the smaller model's estimates."
        )
    statistic = max(statistic, 0.0)
    return LikelihoodRatio(statistic, df, float(scipy.special.chdtrc(df, statistic)))


def _comparable(labelled: Mapping[str, Any]) -> list[Fit]:
    """The fits with NumPy arrays, if each holds the maximum of a density of the same numbers."""
    for label, each in labelled.items():
        if not isinstance(each, Fit):
            raise ModelError(
                f"The {label} is of type {type(each).__name__}. Pass what dj.fit or dj.load_fit "
                "returns."
            )
    fits = {label: each.single() for label, each in labelled.items()}
    _require_same_data(fits)
    for label, each in fits.items():
        if not each.at_supremum:
            raise ModelError(f"The {label} is {each.status}")
        if each.options.huber is not None or each.objective != -each.log_likelihood:
            raise ModelError(
                f"The {label} has a prior or Huber's threshold, so it does not hold the maximum of "
                "a likelihood. Fit each model by plain maximum likelihood."
            )
    if len({str(each.options.outliers) for each in fits.values()}) > 1:
        raise ModelError(
            "The fits differ in outliers, so their likelihoods would compare that choice and not "
            "only the models. Fit each with the same outliers."
        )
    if len({_diffuse_states(each) for each in fits.values() if each.model is not None}) > 1:
        raise ModelError(
            "The models have different numbers of Diffuse() states, so their likelihoods are "
            "densities of different things. Fit each with Estimated()."
        )
    return list(fits.values())


def _require_same_data(fits: Mapping[str, Fit]) -> None:
    marks = {
        label: (fit.data_fingerprint(), int(fit.n_observations)) for label, fit in fits.items()
    }
    first = next(iter(marks))
    for label, mark in marks.items():
        if mark != marks[first]:
            raise DataError(
                f"The {first} and the {label} are of different data, so their likelihoods cannot "
                "be compared. Fit each model to the same times and outputs, with the same burn_in."
            )
    if marks[first][0] is None:
        warnings.warn(
            "These fits come from saved batches, so it cannot be checked that they are of the same "
            "data. Load them with dj.load_fit(path, data=...).",
            stacklevel=4,
        )


def _diffuse_states(fit: Fit) -> int:
    assert fit.model is not None
    return fit.model.structure.n_states if starts_diffuse(fit.model) else 0
