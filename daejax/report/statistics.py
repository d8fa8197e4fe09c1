"""Tests of a series against white Gaussian noise. NaN marks a gap."""

from typing import NamedTuple

import numpy as np
import scipy.special
from numpy.lib.stride_tricks import sliding_window_view


class Test(NamedTuple):
    statistic: float
    p_value: float


def autocorrelation(series: np.ndarray, lags: int) -> tuple[np.ndarray, Test]:
    """The correlations from lag 0, and Ljung and Box's test.

    Each lag is weighed by the pairs that were seen, which with no gaps is the usual `n - lag`.
    """
    seen, centred = np.isfinite(series), _centred(series)
    n, shifts = int(seen.sum()), range(lags + 1)
    correlations = np.array([centred[k:] @ centred[: len(series) - k] for k in shifts])
    correlations /= correlations[0] or 1.0
    pairs = np.array([(seen[k:] & seen[: len(series) - k]).sum() for k in shifts])
    tested = np.flatnonzero(pairs)[1:]
    statistic = n * (n + 2) * (correlations[tested] ** 2 / pairs[tested]).sum()
    return correlations, _chi_square(statistic, len(tested))


def cross_correlation(series: np.ndarray, source: np.ndarray, lags: int) -> tuple[np.ndarray, Test]:
    """The correlations with earlier values of `source`, and the test of a regression on them.

    The regression allows for a source that is itself correlated, as inputs usually are.
    """
    seen = np.isfinite(series)
    errors, varies = _centred(series)[seen], np.nanmax(source) > np.nanmin(source)
    padded = np.append(np.zeros(lags), _centred(source) * varies)
    design = sliding_window_view(padded, lags + 1)[seen, ::-1]
    design = design - design.mean(axis=0)
    sizes = np.linalg.norm(design, axis=0) * np.linalg.norm(errors)
    weights, _, rank, _ = np.linalg.lstsq(design, errors, rcond=1e-8)
    explained = ((design @ weights) ** 2).sum() / (errors @ errors or 1.0)
    return errors @ design / np.where(sizes > 0, sizes, 1.0), _chi_square(
        len(errors) * explained, rank
    )


def normality(series: np.ndarray) -> tuple[float, float, Test]:
    """The skewness, the kurtosis, and Jarque and Bera's test."""
    centred = _centred(series)[np.isfinite(series)]
    scores = centred / (centred.std() or 1.0)
    skewness, kurtosis = float((scores**3).mean()), float((scores**4).mean())
    statistic = len(scores) / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4)
    return skewness, kurtosis, _chi_square(statistic, 2)


def cumulated_periodogram(series: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, Test]:
    """The frequencies, the curve, the half-width of its 95% band, and Bartlett's test.

    Gaps are closed up, which leaves white noise white.
    """
    values = series[np.isfinite(series)]
    count = (len(values) - 1) // 2
    power = np.cumsum(abs(np.fft.rfft(values)[1 : count + 1]) ** 2)
    curve, line = power / (power[-1] or 1.0), np.arange(count) / (count - 1)
    distance = max((curve[:-1] - line[:-1]).max(), (line[1:] - curve[:-1]).max())
    # Stephens' correction makes Kolmogorov's limit serve for short series too.
    size = np.sqrt(count - 1) + 0.12 + 0.11 / np.sqrt(count - 1)
    test = Test(float(distance), float(scipy.special.kolmogorov(size * distance)))
    return np.arange(1, count + 1) / len(values), curve, float(1.358 / size), test


def unit_variance(series: np.ndarray) -> Test:
    """The mean square, and the two-sided test that it is 1."""
    squares = series[np.isfinite(series)] ** 2
    upper = scipy.special.chdtrc(len(squares), squares.sum())
    return Test(float(squares.mean()), float(2 * min(upper, 1 - upper)))


def _centred(series: np.ndarray) -> np.ndarray:
    return np.nan_to_num(series - np.nanmean(series))


def _chi_square(statistic: float, freedom: int) -> Test:
    return Test(
        float(statistic), float(scipy.special.chdtrc(freedom, statistic)) if freedom else 1.0
    )
