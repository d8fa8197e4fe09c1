"""The scan of flat directions, on a cost whose valley is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from daejax.numerics.optimize.evaluator import Point
from daejax.numerics.optimize.optimality import check_optimality
from daejax.numerics.optimize.transforms import BoundsTransform


def gradient(theta):
    """A ridge along `a = b`, with one dip at `a = b = 1` and a plateau on either side."""
    x, y = np.log(theta)
    dip = 5 * np.exp(-((x / 2) ** 2))
    return (x - y) ** 2 / 2 - dip, np.array([x - y + dip * x / 2, y - x]) / theta


@pytest.mark.parametrize("distance", [-80, 20, 45])
def test_the_scan_leads_back_along_a_ridge_however_far_the_search_ran(distance):
    evaluator = SimpleNamespace(
        xp=np, traced=False, default_optimizer="trust-region", gradient=gradient
    )
    start, end = np.full(2, 3.0), np.full(2, np.exp(distance))
    transform = BoundsTransform.around(start, np.zeros(2), np.full(2, np.inf))
    point = Point(end, *gradient(end), np.array([[1, -1], [-1, 1]]) / end**2, None)
    with np.errstate(all="ignore"):
        better = check_optimality(evaluator, transform, point, start).better
    assert gradient(better)[0] < -0.1
