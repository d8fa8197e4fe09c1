"""Time daejax beside its peers, check that they agree, and rewrite the table of the manual.

    python benchmarks/speed.py [SECTION ...]

The figures of each JAX version are kept in docs/benchmarks.json, so a run of some sections leaves
the others as they were. The exit status is 1 if a target is missed.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import chain
import jax
import numpy as np
from chain import timed

import daejax as dj

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
VERSION = ".".join(jax.__version__.split(".")[:2])
SIZES = (2, 4, 8, 16, 32)


def row(work, ours, beside, theirs, target, met, unit="s"):
    return dict(
        work=work, ours=ours, beside=beside, theirs=theirs, target=target, met=bool(met), unit=unit
    )


def gradient_of(data, n=4):
    """Value and gradient from the parameters: the decomposition and the discretisation included."""
    model, params = chain.model(n), chain.true_values(n)
    compiled = jax.jit(jax.value_and_grad(lambda p: dj.log_likelihood(model, p, data)))
    (value, gradient), first, later = timed(lambda: compiled(params), repeats=15)
    return np.append(value, chain.flat(gradient)), first, later


def agree(ours, theirs, tolerance=1e-6):
    """Each is a value followed by its gradient."""
    np.testing.assert_allclose(ours[0], theirs[0], rtol=tolerance / 100)
    np.testing.assert_allclose(ours[1:], theirs[1:], atol=tolerance * abs(theirs[1:]).max())


def likelihood():
    theta, rows, seconds = chain.flat(chain.true_values()), [], {}
    irregular_target = 100 if VERSION != "0.10" else 30
    for samples, kind, target in [
        (100_000, "regular", 300),
        (10_000, "irregular", irregular_target),
        (100_000, "gaps", None),
    ]:
        data = chain.record(samples, kind)
        ours, first, seconds[kind] = gradient_of(data)
        peer = chain.statsmodels_peer(data)
        theirs, _, slow = timed(
            lambda peer=peer: np.append(peer.loglike(theta), peer.score(theta)),
            repeats=0,
        )
        agree(ours, theirs)
        if target:
            work = f"value and gradient, {samples:,} {kind} samples"
            rows += [
                row(
                    work,
                    seconds[kind],
                    "statsmodels",
                    slow,
                    f"{target}× faster",
                    slow > target * seconds[kind],
                )
            ]
            rows += [row(f"its first call, {kind}", first, "statsmodels", slow, "", True)]
    gaps, whole = seconds["gaps"], seconds["regular"]
    return [
        *rows,
        row(
            "100,000 regular samples with 10 gaps of 20",
            gaps,
            "no gaps",
            whole,
            "at most 5× slower",
            gaps < 5 * whole,
        ),
    ]


def smoother():
    rows, theta = [], chain.flat(chain.true_values())
    data = chain.record(100_000)
    found, _, ours = timed(lambda: dj.smooth(chain.model(), {}, data))
    peer = chain.statsmodels_peer(data)
    smoothed, _, theirs = timed(lambda: peer.smooth(theta, return_ssm=True), repeats=2)
    np.testing.assert_allclose(found.mean[:, :4], smoothed.smoothed_state.T, atol=1e-7)
    np.testing.assert_allclose(
        found.std[:, :4] ** 2, smoothed.smoothed_state_cov.diagonal(), atol=1e-8
    )
    rows += [row("smoothing 100,000 samples", ours, "statsmodels", theirs, "faster", ours < theirs)]
    long = chain.record(1_000_000)
    longer = timed(lambda: dj.smooth(chain.model(), {}, long), repeats=3)[2]
    return [*rows, tenfold("smoothing 1,000,000 samples", longer, "100,000", ours)]


def fits():
    datasets = [chain.record(500, seed=seed) for seed in range(1000)]
    start = {name: 1.5 * value for name, value in chain.true_values().items()}
    results, first, ours = timed(
        lambda: dj.fit_each(chain.model(), datasets, start=start), repeats=1
    )
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        peers = [
            chain.statsmodels_peer(each).fit(
                chain.flat(start), disp=False, maxiter=1000, cov_type="approx"
            )
            for each in datasets[:10]
        ]
        errors = [each.bse for each in peers]
    theirs = (time.perf_counter() - began) / len(peers)
    shortfall = max(
        peer.llf - own for peer, own in zip(peers, results.log_likelihood, strict=False)
    )
    assert shortfall < 1e-5, shortfall
    np.testing.assert_allclose(
        np.median(np.array(errors)[:, 0] / results.std_errors["C"][:10, 0]), 1, rtol=0.01
    )
    share = results.converged.mean()
    return [
        row(
            "each of 1,000 fits of 500 samples, errors included",
            ours / 1000,
            "statsmodels",
            theirs,
            "50× faster",
            theirs > 50 * ours / 1000,
        ),
        row("the same with compilation", first / 1000, "statsmodels", theirs, "", True),
        row("share of them that converge", 100 * share, "", None, "99%", share >= 0.99, "%"),
    ]


def states():
    """The irregular record has no gaps here, because dynamax takes none."""
    rows = []
    for kind, samples in (("regular", 10_000), ("irregular", 1000)):
        for n in SIZES:
            data = chain.record(samples, kind, n)
            data = dj.sample(chain.model(n), {}, data, jax.random.key(0))
            ours, _, seconds = gradient_of(data, n)
            theta, peers = chain.flat(chain.true_values(n)), {}
            for name, make in (("dynamax", chain.dynamax_peer), ("cuthbert", chain.cuthbert_peer)):
                compiled = jax.jit(jax.value_and_grad(make(data, n)))
                theirs, _, peers[name] = timed(
                    lambda f=compiled, x=(theta, data.y, data.u): f(*x), repeats=1
                )
                # dynamax adds 1e-9 to the covariance of each innovation.
                agree(ours, np.hstack(theirs), tolerance=1e-3 if name == "dynamax" else 1e-5)
            best = min(peers, key=peers.get)
            work = f"value and gradient, {n} states, {samples:,} {kind} samples"
            rows += [
                row(work, seconds, best, peers[best], "faster", seconds < peers[best])
                | {"curve": [kind, n, peers]}
            ]
    return rows


def growth():
    """Ten times the samples should take ten times as long, or a little more outside the cache."""
    rows = []
    for kind in ("regular", "irregular"):
        short, long = (gradient_of(chain.record(each, kind))[2] for each in (100_000, 1_000_000))
        rows += [tenfold(f"value and gradient, 1,000,000 {kind} samples", long, "100,000", short)]
    return rows


def tenfold(work, long, beside, short):
    return row(work, long, beside, short, "about 10× slower", long < 15 * short)


def run_script(name, *words):
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, HERE / name, *words], capture_output=True, text=True, check=True
    )
    return float(done.stdout), time.perf_counter() - began


def first_call():
    with tempfile.TemporaryDirectory() as cache:
        runs = [
            run_script("first_call.py", *words)
            for words in (["plain"], ["daejax"], ["daejax", cache], ["daejax", cache])
        ]
    values, (plain, cold, _, warm) = zip(*runs, strict=True)
    np.testing.assert_allclose(values, values[0], atol=1e-4)
    return [
        row(
            "the house fit with errors, in a new process",
            cold,
            "a plain JAX script",
            plain,
            "no slower",
            cold <= plain,
        ),
        row(
            "the same with the compilation cache",
            warm,
            "that script",
            plain,
            "2× faster",
            2 * warm < plain,
        ),
    ]


def peak(work, job, size, limit=None):
    found = run_script("memory.py", job, str(size))[0]
    target = f"under {limit} GB" if limit else ""
    return row(f"peak memory, {work}", found, "", None, target, found < (limit or np.inf), "GB")


def memory():
    return [
        peak("a gradient at 1,000,000 regular samples", "regular", 1_000_000, 1.5),
        peak("the same with the data as an argument of jit", "traced-regular", 1_000_000, 1.5),
        peak("a gradient at 100,000 irregular samples", "traced-irregular", 100_000),
        peak("a gradient at 1,000,000 irregular samples", "traced-irregular", 1_000_000, 2),
        peak("smoothing 100,000 samples", "smooth", 100_000),
        peak("smoothing 1,000,000 samples", "smooth", 1_000_000),
    ]


def study_memory():
    return [
        peak("1,000 fits of 500 samples", "fits", 1000),
        peak("10,000 fits of 500 samples", "fits", 10_000, 4),
    ]


SECTIONS = {
    each.__name__: each
    for each in (likelihood, smoother, fits, states, growth, first_call, memory, study_memory)
}


def amount(value, unit):
    return f"{1000 * value:.3g} ms" if unit == "s" and value < 1 else f"{value:.3g} {unit}"


def cell(each):
    if each is None:
        return "not run"
    text = amount(each["ours"], each["unit"])
    if each["theirs"]:
        ratio = each["theirs"] / each["ours"]
        versus = f"{ratio:.3g}× faster" if ratio >= 1 else f"{1 / ratio:.3g}× slower"
        text += f", {versus} than {each['beside']} ({amount(each['theirs'], 's')})"
    return text + ("" if each["met"] else " **missed**")


def publish(figures):
    versions = sorted(figures, reverse=True)
    by_work = [
        {each["work"]: each for name in SECTIONS for each in figures[v].get(name, ())}
        for v in versions
    ]
    heads = [f"JAX {version}, {figures[version]['device']}" for version in versions]
    lines = ["| " + " | ".join(["work", "target", *heads]) + " |", "|---" * (2 + len(heads)) + "|"]
    for work, each in by_work[0].items():
        lines += [
            "| "
            + " | ".join([work, each["target"], *(cell(rows.get(work)) for rows in by_work)])
            + " |"
        ]
    page = DOCS / "benchmarks.md"
    table = "\n".join(["<!-- table -->", *lines, "", "<!-- end -->"])
    page.write_text(
        re.sub("<!-- table -->.*<!-- end -->", table, page.read_text(), flags=re.DOTALL)
    )
    if "states" in figures[versions[0]]:
        plot(figures[versions[0]]["states"], versions[0])


def plot(rows, version):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for panel, kind, samples in zip(
        axes, ("regular", "irregular"), ("10,000", "1,000"), strict=True
    ):
        times = [
            {"daejax": each["ours"]} | each["curve"][2] for each in rows if each["curve"][0] == kind
        ]
        for name in times[0]:
            panel.loglog(SIZES, [1000 * each[name] for each in times], "o-", label=name)
        panel.set(xlabel="states", title=f"{samples} {kind} samples, JAX {version}")
        panel.set_xticks(SIZES, map(str, SIZES))
        panel.minorticks_off()
    axes[0].set_ylabel("value and gradient, ms")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(DOCS / "scaling.png", dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}")
    store, met = DOCS / "benchmarks.json", True
    figures = json.loads(store.read_text()) if store.exists() else {}
    own = figures.setdefault(VERSION, {})
    own["device"] = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {own['device']}")
    for name in chosen:
        own[name] = SECTIONS[name]()
        for each in own[name]:
            print(f"{each['work']}: {cell(each)}", flush=True)
            met &= each["met"]
        store.write_text(json.dumps(figures, indent=1, ensure_ascii=False) + "\n")
        publish(figures)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
