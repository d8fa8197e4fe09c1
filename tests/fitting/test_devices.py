"""Several devices, several processes, and lowering for a GPU."""

import re

import jax
import numpy as np
import pytest

import daejax as dj
from tests.fitting.two_processes import figures_of_two_processes
from tests.models import ou, ou_data, ou_pointwise
from tests.oracles import RandomDAE

LENGTHS = [200, 150, 180, 120, 160]
WORKER = f"""
from tests.models import ou, ou_data

own = [ou_data(seed, samples) for seed, samples in list(enumerate({LENGTHS}))[rank::2]]
result = dj.fit(ou(), own, prior=lambda p: -p["a"] ** 2, devices=jax.devices())
value = dj.log_likelihood(ou(), {{}}, own, devices=jax.devices())
each = dj.fit_each(ou(), own[:2], devices=jax.devices()).log_likelihood if rank else [0.0]
figures = [len(jax.devices()), value, result.objective, result.n_observations]
figures += [*result.std_errors.values(), each[-1]]
"""


@pytest.mark.slow
def test_two_processes_with_two_devices_each_equal_one_device():
    first, second = figures_of_two_processes(WORKER)
    datasets = [ou_data(seed, samples) for seed, samples in enumerate(LENGTHS)]
    alone = dj.fit(ou(), datasets, prior=lambda p: -(p["a"] ** 2))
    value = sum(ou_pointwise(ou().params, each).sum() for each in datasets)
    assert first[:-1] == second[:-1]
    np.testing.assert_allclose(first[:4], [4, value, alone.objective, sum(LENGTHS)], rtol=1e-11)
    np.testing.assert_allclose(first[4:-1], list(alone.std_errors.values()), rtol=1e-5)
    nudged = datasets[3].replace(
        t=np.r_[datasets[3].t, 30 + 0.25 * np.arange(80)],
        y=np.r_[datasets[3].y, np.full((80, 1), np.nan)],
        u=np.r_[datasets[3].u, np.zeros((80, 1))],
    )
    assert second[-1] == pytest.approx(dj.fit(ou(), nudged).log_likelihood, abs=1e-8)


def assert_fit_for_a_gpu(function, *arguments):
    checks = jax.export.DisabledSafetyCheck
    # Exporting refuses calls without a stable interface. They are allowed here, and listed below.
    for_gpu = [checks.custom_call(name) for name in ("cusolver_gesvdj_ffi", "cusparse_gtsv2_ffi")]
    text = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=for_gpu)(
        *arguments
    ).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(name.startswith("cu") for name in calls), calls
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)


@pytest.mark.parametrize("form", ["steady", "parallel"])
def test_the_likelihood_and_its_gradient_lower_for_cuda(form):
    case = RandomDAE(0, index=3, initial="estimated")

    def function(params, data):
        return dj.log_likelihood(case.model, params, data, method=dj.Kalman(form))

    assert_fit_for_a_gpu(jax.value_and_grad(function), {"theta": case.theta}, case.data(0))


def test_a_fit_lowers_for_cuda():
    assert_fit_for_a_gpu(lambda data: dj.fit(ou(), data).numbers.inverse, ou_data(0))
