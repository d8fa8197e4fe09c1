"""Statistics count what the data determine. The answers are those of linear regressions."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats

import daejax as dj

T = np.linspace(0, 4, 40)
DATA = dj.Data(T, 1.02 * T + 0.1 * np.random.default_rng(3).normal(size=40), np.ones(40))
Y = np.ravel(DATA.y)
FIXTURES = Path(__file__).parents[1] / "fixtures"


def model(gain, output="x", initial=None, **params):
    return dj.Model.from_equations(
        f"der(x) = ({gain}) * u\nunseen = {params.pop('unseen', 0)} * u",
        params=params,
        inputs=["u"],
        outputs={"y": output},
        output_std=0.1,
        initial=initial or dj.Known({}),
    )


def log_likelihood(slope):
    return scipy.stats.norm(slope * T, 0.1).logpdf(Y).sum()


def unknown(start=1.0):
    return dj.Param(start, lower=0)


SLOPE = T @ Y / (T @ T)


@pytest.fixture(scope="module")
def known():
    return dj.fit(model("1"), DATA)


@pytest.fixture(scope="module")
def product():
    return dj.fit(model("b * c", b=unknown(), c=unknown(2)), DATA)


def test_a_product_counts_once(known, product):
    statistic = 2 * (log_likelihood(SLOPE) - log_likelihood(1))
    assert dj.likelihood_ratio(known, product) == pytest.approx(
        (statistic, 1, scipy.stats.chi2.sf(statistic, 1))
    )
    assert (product.n_params, product.degrees_of_freedom) == (1, 39)
    assert (product.aic, product.bic) == pytest.approx(
        np.array([2, np.log(40)]) - 2 * log_likelihood(SLOPE)
    )
    assert "parameters 2 (1 identified)" in product.summary()


def test_what_adds_nothing_identified_is_not_needed(product):
    plain = dj.fit(model("b", b=unknown()), DATA)
    idle = dj.fit(model("b", b=unknown(), g=unknown(), unseen="g"), DATA)
    assert dj.likelihood_ratio(plain, product) == dj.likelihood_ratio(plain, idle) == (0, 0, 1)
    assert idle.confidence_intervals()["b"] == pytest.approx(plain.confidence_intervals()["b"])


def test_p_values_have_the_freedom_of_the_regression():
    result = dj.fit(model("b * c", "x + d", b=unknown(), c=unknown(2), d=dj.Param(0.0)), DATA)
    (_, offset), cov = np.polyfit(T, Y, 1, w=np.full(40, 10), cov="unscaled")
    t = offset / np.sqrt(cov[1, 1])
    assert result.p_values["d"] == pytest.approx(2 * scipy.stats.t.sf(abs(t), 38), rel=1e-5)


def test_a_parameter_at_a_bound_counts(known):
    result = dj.fit(model("1 - loss", loss=unknown(0.5)), DATA)
    assert result.at_bound and dj.likelihood_ratio(known, result).df == 1


def test_saved_fits_batches_and_traces_count_alike(product):
    saved = dj.load_fit(FIXTURES / "fit-1-linear.json")
    assert saved.unidentified == ("b", "c") and saved.n_params == 4  # a, b c, r and x(0)
    unfinished = dj.fit(product.model, DATA, max_steps=0)
    numbers = jax.tree.map(lambda *x: np.stack(x), product.numbers, unfinished.numbers)
    batch = dj.Fit(numbers, None, None, product.options, product.layout, product.errors)
    assert batch.n_params.tolist() == [1, 2] and batch.aic[0] == product.aic
    assert jax.jit(lambda fit: fit.n_params)(batch).tolist() == [1, 2]


def test_the_table_of_a_comparison(known, product, tmp_path):
    product.save(tmp_path / "fit.json")
    name = "<b>$x$\x1b"
    table = dj.compare({name: known, "product": dj.load_fit(tmp_path / "fit.json")})
    values = np.array([log_likelihood(1), log_likelihood(SLOPE)])
    aic, bic = [0, 2] - 2 * values, [0, np.log(40)] - 2 * values
    want = np.c_[values, [0, 1], aic, aic - aic.min(), bic, bic - bic.min()]
    frame = table.to_frame()
    np.testing.assert_allclose(frame, want, atol=1e-8)
    assert list(frame.index) == [name, "product"] and frame["aic"].iloc[1] == table["product"].aic
    row = next(line for line in str(table).splitlines() if line.startswith("product"))
    np.testing.assert_allclose(np.array(row.split()[1:], float), want[1], atol=5e-3)
    assert "\x1b" not in str(table)
    assert "&lt;b&gt;" in table._repr_html_() and "<b>" not in table._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA.replace(y=Y + 1e-9)}, "'a' and the fit 'b' are of different data"),
        ({"burn_in": 1}, "different data"),
        ({"huber": 3}, "'b' has a prior or Huber's"),
        ({"prior": lambda p: -p["b"]}, "'b' has a prior"),
        ({"max_steps": 0}, "'b' is not converged"),
        ({"model": model("b", initial=dj.Diffuse(), b=unknown())}, "Diffuse|different data"),
    ],
)
def test_what_cannot_be_compared_is_refused(known, options, message):
    other = dj.fit(**{"model": model("b", b=unknown(3)), "data": DATA} | options)
    with pytest.raises(ValueError, match=message):
        dj.compare({"a": known, "b": other})


def test_compare_takes_named_single_fits(known):
    batch = dj.load_fit(FIXTURES / "fit-1-batched.json")
    for fits, message in [
        ([known, known], "dict from names"),
        ({}, "dict from names"),
        ({"a": known.model}, "of type Model"),
        ({"a": batch}, "not a batch"),
    ]:
        with pytest.raises(dj.ModelError, match=message):
            dj.compare(fits)
    with pytest.warns(UserWarning, match="cannot be checked"):
        dj.compare({"a": batch[0], "b": batch[1]})


def test_fits_of_nonlinear_models_are_compared():
    # Only the kind of the model matters here, so a linear fit lends its numbers.
    linear, cubic = dj.fit(model("b", b=dj.Param(1.0)), DATA), "b - x^3"
    known, estimated = (
        replace(linear, model=model(cubic, initial=initial, b=dj.Param(1.0)))
        for initial in (None, dj.Estimated())
    )
    assert dj.compare({"a": known, "b": estimated})["b"].log_likelihood == linear.log_likelihood
    diffuse = replace(linear, model=model("b", initial=dj.Diffuse(), b=dj.Param(1.0)))
    with pytest.raises(dj.ModelError, match=r"different numbers of Diffuse\(\) states"):
        dj.likelihood_ratio(known, diffuse)
