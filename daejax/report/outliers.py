"""How many measurements a fit took for gross errors."""

import numpy as np

from daejax.errors import ModelError
from daejax.fitting.datasets import datasets_of
from daejax.fitting.result import Fit
from daejax.inference import estimates
from daejax.inference.members import member_params

# The summary warns if the flagged share is this many times the expected one, or above a half.
_SURPRISING = 5.0


def count_flagged(fit: Fit) -> int | None:
    """The measurements that are more likely gross errors than not; `None` if that is not known."""
    if fit.flagged is not None or fit.options.outliers is None:
        return fit.flagged
    if fit.batched or fit.model is None or fit.data is None or not np.isfinite(fit.objective):
        return None
    model, data = fit.sources()
    settings = fit.options.for_estimates
    try:
        if fit.numbers.individuals is None:
            found = estimates.filter(model, fit.params, data, **settings)
        else:
            pairs = zip(
                member_params(model, fit.params, data, fit.options), datasets_of(data), strict=True
            )
            found = [estimates.filter(model, *each, **settings) for each in pairs]
    except ModelError:
        return None
    tables = (each.outlier_probability for each in (found if isinstance(found, list) else [found]))
    return sum(int((np.asarray(each)[fit.options.burn_in :] > 0.5).sum()) for each in tables)


def outlier_facts(fit: Fit) -> tuple[list[str], list[str]]:
    """For the summary of one fit: a line with the count, and a note if it is too high."""
    if (count := count_flagged(fit)) is None or not fit.n_observations:
        return [], []
    share, expected = count / fit.n_observations, float(fit.options.outliers)
    note = (
        f"{share:.0%} of the measurements count as gross errors, where {expected:.3g} was their "
        "probability. The filter may have lost the signal, or the model may not fit it. Look at "
        "result.plot(), and start from larger noise levels."
    )
    is_high = count > 5 and share > min(_SURPRISING * expected, 0.5)
    return [f"Outliers {count} of {fit.n_observations} ({share:.1%})"], [note] * bool(is_high)
