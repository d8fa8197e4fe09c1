"""Several devices, several processes, and lowering for a GPU."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import daejax as dj
from tests.models import ou, ou_data, ou_pointwise
from tests.oracles import RandomDAE

LENGTHS = [200, 150, 180, 120, 160]
WORKER = f"""
import json, sys
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, num_processes=2, process_id=rank, coordinator_bind_address=address,
    cluster_detection_method="deactivate", initialization_timeout=120,
)
import daejax as dj
from tests.models import ou, ou_data

own = [ou_data(seed, samples) for seed, samples in list(enumerate({LENGTHS}))[rank::2]]
result = dj.fit(ou(), own, prior=lambda p: -p["a"] ** 2, devices=jax.devices())
value = dj.log_likelihood(ou(), {{}}, own, devices=jax.devices())
each = dj.fit_each(ou(), own[:2], devices=jax.devices()).log_likelihood if rank else [0.0]
figures = [len(jax.devices()), value, result.objective, result.n_observations]
figures += [*result.std_errors.values(), each[-1]]
print(json.dumps([float(figure) for figure in figures]))
"""


@pytest.mark.slow
def test_two_processes_with_two_devices_each_equal_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    options = dict(
        cwd=Path(__file__).parents[2], env=environment, stdout=subprocess.PIPE, text=True
    )
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, str(rank)], **options)
        for rank in (0, 1)
    ]
    try:
        outputs = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    first, second = (
        json.loads(re.findall(r"^\[[\d-].*", output, re.MULTILINE)[-1]) for output in outputs
    )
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
