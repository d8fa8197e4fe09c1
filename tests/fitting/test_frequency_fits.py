"""Fits to spectra: a published one, the report's generator, and the honesty of the intervals."""

import numpy as np
import pytest
import scipy.optimize

import daejax as dj
from tests.frequency_models import (
    CELL,
    GENERATOR,
    SWEEP,
    cell,
    cell_fit,
    complex_noise,
    generator,
    generator_fit,
    generator_record,
    impedance,
    sweep,
)


def pick(values, names):
    return np.array([values[name] for name in names])


def least_squares(data, weights=1.0):
    def errors(logs):
        scaled = np.sqrt(weights) * (impedance(data.omega, *np.exp(logs)) - data.Y[:, 0, 0])
        return np.append(scaled.real, scaled.imag)

    start = np.log(list(CELL.values()))
    return np.exp(scipy.optimize.least_squares(errors, start, xtol=1e-14, ftol=1e-14).x)


def test_the_published_fit_of_a_measured_circuit(real_data):
    result = dj.fit(cell(), dj.read_frequency_data(real_data / "eis" / "Circuit1_EIS_1.z"))
    assert result.converged and result.n_observations == 96
    estimates = [float(f"{value:.6g}") for value in pick(result.params, CELL)]
    assert estimates == [29.1411, 46.6526, 1.04282e-5]
    # The published errors divide the squares by 96 - 3 where the likelihood divides by 96.
    errors = pick(result.std_errors, CELL) * np.sqrt(96 / 93)
    assert [float(f"{error:.3g}") for error in errors] == [0.0363, 0.0469, 2.95e-8]


@pytest.mark.slow
def test_each_fit_is_the_weighted_least_squares_of_its_spectrum():
    datasets = [sweep(seed, weights="modulus") for seed in range(3)]
    results = dj.fit_each(cell(), datasets)
    for result, data in zip(results, datasets, strict=True):
        expected = least_squares(data, 1 / abs(data.Y[:, 0, 0]) ** 2)
        np.testing.assert_allclose(pick(result.params, CELL), expected, rtol=1e-7)


def test_the_profile_of_the_noise_level_has_its_closed_form():
    result = cell_fit()
    np.testing.assert_allclose(pick(result.params, CELL), least_squares(result.data), rtol=1e-7)
    profile = dj.profile(result, "r")
    ratio = (result.params["r"] / profile.values) ** 2
    np.testing.assert_allclose(profile.deviance, 96 * (ratio - 1 - np.log(ratio)), atol=1e-6)


def test_the_objective_is_minus_the_likelihood():
    objective, Z = dj.objective(cell(), sweep(0)), sweep(0).Y[:, 0, 0]
    expected = (abs(Z - impedance(SWEEP, 100, 400, 1e-6)) ** 2).sum() + 48 * np.log(np.pi)
    assert objective(objective.x0) == pytest.approx(expected, rel=1e-12)


def test_the_generator_is_the_same_in_both_domains():
    timed, spectral = dj.fit(generator(), generator_record(0)), generator_fit()
    assert timed.converged and spectral.converged
    errors = pick(timed.std_errors, GENERATOR)
    assert (abs(pick(spectral.params, GENERATOR) - pick(timed.params, GENERATOR)) < errors).all()
    assert (abs(pick(spectral.params, GENERATOR) - pick(GENERATOR, GENERATOR)) < 3 * errors).all()
    np.testing.assert_allclose(pick(spectral.std_errors, GENERATOR), errors, rtol=0.25)


def test_the_improper_generator_is_identified():
    """`y = 0.75 k u'`. From a record the estimate is a regression on the slope of the input."""
    model, record = generator().fix(L=0.0, s=0.0), generator_record(0, samples=601)
    slope = np.diff(record.u[:, 0]) / 0.05
    slope = np.append(slope, slope[-1])
    y = 1.5 * slope + 0.05 * np.random.default_rng(1).normal(size=601)
    result = dj.fit(model, dj.FrequencyData.from_time(record.replace(y=y)))
    assert result.converged
    assert result.params["k"] == pytest.approx(np.polyfit(0.75 * slope, y, 1)[0], rel=1e-8)
    assert abs(result.params["k"] - 2) < 3 * result.std_errors["k"]
    with pytest.raises(dj.ModelError, match="improper: the output .voltage. holds the first"):
        result.to_scipy()


def covered(results, truth):
    assert results.converged.all()
    limits = results.confidence_intervals()
    return {
        name: ((limits[name][0] < x) & (x < limits[name][1])).mean() for name, x in truth.items()
    }


# The share among 200 records scatters by 1.5 points, so it would often stray outside by chance.
RECORDS = 1000


@pytest.mark.slow
@pytest.mark.parametrize("band", [None, (1.0, 30.0)])
def test_intervals_from_records_cover(band):
    records = [generator_record(seed, samples=2000) for seed in range(RECORDS)]
    datasets = [dj.FrequencyData.from_time(each, band) for each in records]
    # The noise of the sensor hardly shows beside that of the process, so it is known here.
    shares = covered(dj.fit_each(generator().fix(r=0.05), datasets), {"k": 2.0, "L": 0.6, "s": 0.3})
    print(shares)
    assert all(0.92 <= share <= 0.98 for share in shares.values()), shares


@pytest.mark.slow
def test_intervals_from_sweeps_with_relative_noise_cover():
    Z = impedance(SWEEP, **CELL) * (1 + 0.02 * complex_noise(0, RECORDS, 48))
    datasets = [dj.FrequencyData(SWEEP, each, relative=True) for each in Z]
    shares = covered(dj.fit_each(cell(), datasets), CELL | {"r": 0.02})
    print(shares)
    assert all(0.92 <= share <= 0.98 for share in shares.values()), shares
