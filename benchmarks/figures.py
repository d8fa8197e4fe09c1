"""What the benchmarks share: fair timing, and the tables of docs/benchmarks.md.

Each script stores its figures in docs/benchmarks.json, for each version of JAX, and rewrites its
own tables from there. Targets stay in the scripts, which exit with 1 on a miss.
"""

import json
import os
import re
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
RECORDS = HERE.parents[1] / "shared" / "data"
JAX = ".".join(version("jax").split(".")[:2])


def seconds_of(function):
    """The result of one call, and the time that it took."""
    began = time.perf_counter()
    result = function()
    return result, time.perf_counter() - began


def interleaved(*functions, rounds):
    """The last result of each function and all its times. They take turns, to share the noise."""
    runs = [[seconds_of(each) for each in functions] for _ in range(rounds)]
    return [(each[-1][0], [seconds for _, seconds in each]) for each in zip(*runs, strict=True)]


def in_new_process(script, *words, timeout=None):
    """What a script prints as JSON, with no compilation cache. `None` if its time runs out."""
    environment = {key: value for key, value in os.environ.items() if "JAX_COMPILATION" not in key}
    command = [sys.executable, HERE / script, *map(str, words)]
    try:
        output = subprocess.check_output(command, env=environment, timeout=timeout)
    except subprocess.TimeoutExpired:
        return None
    return json.loads(output)


def duration(times):
    """The median, and the range if there are several."""
    scale, unit = (1000, "ms") if np.median(times) < 1 else (1, "s")
    rounded = (float(f"{scale * x:.3g}") for x in np.quantile(times, [0, 0.5, 1]))
    low, middle, high = (f"{x:g}" for x in rounded)
    return f"{middle} {unit}" + (f" ({low} to {high})" if np.size(times) > 1 else "")


def ratio(ours, theirs):
    """Such as `3.1× faster`, from the medians."""
    factor = np.median(theirs) / np.median(ours)
    return f"{factor:.3g}× faster" if factor >= 1 else f"{1 / factor:.3g}× slower"


def store(name, figures):
    """Keep figures for this version of JAX. Returns those of every version, the newest first."""
    path = DOCS / "benchmarks.json"
    stored = json.loads(path.read_text())
    stored.setdefault(JAX, {})[name] = figures
    path.write_text(json.dumps(stored, indent=1, ensure_ascii=False) + "\n")
    return {key: stored[key][name] for key in sorted(stored, reverse=True) if name in stored[key]}


def publish(name, heads, rows):
    """Rewrite the table between the manual's markers of this name."""
    lines = [" | ".join(["", *row, ""]).strip() for row in (heads, *rows)]
    table = "\n".join([f"<!-- {name} -->", lines[0], "|---" * len(heads) + "|", *lines[1:], ""])
    page = DOCS / "benchmarks.md"
    before, _, rest = page.read_text().partition(f"<!-- {name} -->")
    page.write_text(before + table + "\n" + rest[re.search("<!-- end -->", rest).start() :])


def publish_other(script, work, result):
    """Rewrite one script's row in the table of other speeds."""
    stored = json.loads((DOCS / "benchmarks.json").read_text()).get(JAX, {}).get("others", {})
    rows = [
        [f"`benchmarks/{name}`", version, *cells]
        for version, each in store("others", stored | {script: [work, result]}).items()
        for name, cells in each.items()
    ]
    publish("others", ["script", "JAX", "work", "result"], sorted(rows, key=lambda row: row[0]))


class Targets(list):
    """The targets that a run missed."""

    def check(self, met, target):
        print(f"{'met' if met else 'MISSED'}: {target}", flush=True)
        self.extend([] if met else [target])

    def exit(self):
        sys.exit(1 if self else 0)
