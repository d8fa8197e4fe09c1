"""Run a script in two JAX processes on this machine, with two devices each."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

_BEFORE = """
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
"""
_AFTER = "print(json.dumps([float(figure) for figure in figures]))"


def figures_of_two_processes(script):
    """The list `figures` that each makes. The script has `jax`, `dj` and its `rank`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", "\n".join([_BEFORE, script, _AFTER]), address]
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    options = dict(
        cwd=Path(__file__).parents[2], env=environment, stdout=subprocess.PIPE, text=True
    )
    workers = [subprocess.Popen([*command, str(rank)], **options) for rank in (0, 1)]
    try:
        outputs = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    return [json.loads(re.findall(r"^\[[\d-].*", each, re.MULTILINE)[-1]) for each in outputs]
