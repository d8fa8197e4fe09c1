"""Time compiled daejax beside its peers, check that they agree, and rewrite the manual's tables.

    python benchmarks/speed.py [SECTION ...]

The exit status is 1 if a target is missed. The targets are for JAX 0.12.
"""

import argparse
from functools import partial

import chain
import jax
import numpy as np
from chain_by_hand import flat, statsmodels_fit, statsmodels_peer
from figures import (
    DOCS,
    JAX,
    Targets,
    duration,
    in_new_process,
    interleaved,
    publish,
    ratio,
    seconds_of,
    store,
)

import daejax as dj

SIZES = (2, 4, 8, 16, 32)
TARGETS = Targets()


def row(work, ours, beside=None, theirs=None, factor=None):
    """A line of a table. `factor` is how many times faster than the other daejax should be."""
    if factor and JAX != "0.10":
        met = np.median(theirs) >= factor * np.median(ours)
        TARGETS.check(met, f"{work}: {ratio(ours, theirs)} than {beside}, target {factor:.3g}")
    return dict(work=work, ours=ours, beside=beside, theirs=theirs)


def compiled_gradient(data, n=4, argument=False):
    """Value and gradient from the parameters, and the seconds of the call that compiled them."""
    model, params = chain.model(n), chain.true_values(n)
    function = jax.jit(
        jax.value_and_grad(
            lambda p, given: dj.log_likelihood(model, p, data if given is None else given)
        )
    )

    def call():
        value, gradient = function(params, data if argument else None)
        return np.append(value, flat(gradient))

    return call, seconds_of(call)[1]


def in_turns(ours, theirs, rounds=3):
    """Interleave fast functions of ours with a slow peer. Each turn of ours is five calls."""
    turns = interleaved(*(each for each in ours for _ in range(5)), theirs, rounds=rounds)
    own = [turns[5 * i : 5 * i + 5] for i in range(len(ours))]
    return [(each[0][0], [t for _, times in each for t in times]) for each in own], turns[-1]


def agree(ours, theirs, tolerance=1e-6):
    """Each is a value followed by its gradient."""
    np.testing.assert_allclose(ours[0], theirs[0], rtol=tolerance / 100)
    np.testing.assert_allclose(ours[1:], theirs[1:], atol=tolerance * abs(theirs[1:]).max())


def likelihood():
    theta, rows = flat(chain.true_values()), []
    for samples, kind, target in [
        (100_000, "regular", 300),
        (100_000, "gaps", None),
        (5000, "regular", None),
        (10_000, "irregular", 100),
    ]:
        data = chain.record(samples, kind)
        ways = {"closed over": False} | ({"as an argument": True} if target else {})
        calls, firsts = zip(
            *(compiled_gradient(data, 4, each) for each in ways.values()), strict=True
        )
        peer = statsmodels_peer(data)
        ours, (theirs, slow) = in_turns(
            calls, lambda peer=peer: np.append(peer.loglike(theta), peer.score(theta))
        )
        record = f"{samples:,} " + (
            "regular samples with 10 gaps" if kind == "gaps" else f"{kind} samples"
        )
        for way, (found, times), first in zip(ways, ours, firsts, strict=True):
            agree(found, theirs)
            rows += [row(f"{record}, {way}", times, "statsmodels", slow, target)]
            rows += [row(f"the call that compiles it ({kind}, {samples:,}, {way})", [first])]
    return rows


def smoother():
    theta, data = flat(chain.true_values()), chain.record(100_000)
    peer = statsmodels_peer(data)

    def smooth(data):
        return jax.block_until_ready(dj.smooth(chain.model(), {}, data))

    smooth(data)
    (found, ours), (smoothed, theirs) = interleaved(
        partial(smooth, data), partial(peer.smooth, theta, return_ssm=True), rounds=3
    )
    np.testing.assert_allclose(found.mean[:, :4], smoothed.smoothed_state.T, atol=1e-7)
    np.testing.assert_allclose(
        found.std[:, :4] ** 2, smoothed.smoothed_state_cov.diagonal(), atol=1e-8
    )
    return [row("smoothing 100,000 samples", ours, "statsmodels", theirs, 1)]


def fits():
    """Three rounds, each of 300 fits by daejax and of three others among them by statsmodels."""
    count, start = 300, {name: 1.5 * value for name, value in chain.true_values().items()}
    datasets = [chain.record(500, seed=seed) for seed in range(count)]
    study = partial(dj.fit_each, chain.model(), datasets, start=start)
    (results, first), ours, theirs = seconds_of(study), [], []
    for chosen in np.arange(9).reshape(3, 3):
        ours.append(seconds_of(study)[1] / count)
        for i in chosen:
            (value, errors), seconds = seconds_of(partial(statsmodels_fit, datasets[i], start))
            theirs.append(seconds)
            assert value < results.log_likelihood[i] + 1e-5
            np.testing.assert_allclose(errors[0], results.std_errors["C"][i, 0], rtol=0.05)
    TARGETS.check(results.converged.mean() >= 0.99, f"{results.converged.mean():.1%} converge")
    return [
        row(f"each of {count} fits of 500 samples, with errors", ours, "statsmodels", theirs, 50),
        row("the same with compilation", [first / count], "statsmodels", theirs),
    ]


def states():
    """The irregular record has no gaps here, because dynamax takes none."""
    rows = []
    for kind, samples in (("regular", 10_000), ("irregular", 1000)):
        for n in SIZES:
            data = chain.record(samples, kind, n)
            data = dj.sample(chain.model(n), {}, data, jax.random.key(0))
            theta, functions = flat(chain.true_values(n)), {"daejax": compiled_gradient(data, n)[0]}
            for name, make in (("dynamax", chain.dynamax_peer), ("cuthbert", chain.cuthbert_peer)):
                peer = partial(jax.jit(jax.value_and_grad(make(data, n))), theta, data.y, data.u)
                functions[name] = lambda peer=peer: np.hstack(peer())
                # dynamax adds 1e-9 to the covariance of each innovation.
                agree(functions["daejax"](), functions[name](), 1e-3 if name == "dynamax" else 1e-5)
            ours, *others = (times for _, times in interleaved(*functions.values(), rounds=3))
            peers = dict(zip(list(functions)[1:], map(np.median, others), strict=True))
            best = min(peers, key=peers.get)
            work = f"{n} states, {samples:,} {kind} samples"
            rows += [row(work, ours, best, peers[best], 1) | {"curve": [kind, n, peers]}]
    return rows


def growth():
    """Ten times the samples should take ten times as long, or a little more outside the cache."""
    rows = []
    for kind in ("regular", "irregular"):
        calls = (compiled_gradient(chain.record(each, kind))[0] for each in (100_000, 1_000_000))
        (_, short), (_, long) = interleaved(*calls, rounds=3)
        rows += [
            row(f"value and gradient, 1,000,000 {kind} samples", long, "100,000", short, 1 / 15)
        ]
    return rows


def peak(work, job, size, limit=None):
    found = in_new_process("memory.py", job, size)
    if limit:
        TARGETS.check(found < limit, f"{work}: {found:.3g} GB, target {limit}")
    return row(work, found) | {"unit": "GB"}


def memory():
    return [
        peak("a gradient at 1,000,000 regular samples", "regular", 1_000_000, 1.5),
        peak("the same with the data as an argument", "traced-regular", 1_000_000, 1.5),
    ]


def more_memory():
    return [
        peak("a gradient at 1,000,000 irregular samples", "traced-irregular", 1_000_000, 2),
        peak("smoothing 100,000 samples", "smooth", 100_000),
        peak("smoothing 1,000,000 samples", "smooth", 1_000_000),
        peak("1,000 fits of 500 samples", "fits", 1000),
        peak("10,000 fits of 500 samples", "fits", 10_000, 4),
    ]


SECTIONS = {
    each.__name__: each
    for each in (likelihood, fits, smoother, growth, states, memory, more_memory)
}


def cell(each):
    if each.get("unit") == "GB":
        return f"{each['ours']:.3g} GB"
    if each["theirs"] is None:
        return duration(each["ours"])
    versus = f"{ratio(each['ours'], each['theirs'])} than {each['beside']}"
    return f"{duration(each['ours'])}, {versus} at {duration(each['theirs'])}"


def write_table(name, figures):
    rows = [[same[0]["work"], *map(cell, same)] for same in zip(*figures.values(), strict=True)]
    publish(name, ["work", *(f"JAX {version}" for version in figures)], rows)
    if name == "states":
        plot(*next((rows, version) for version, rows in figures.items()))


def plot(rows, version):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for panel, kind, samples in zip(
        axes, ("regular", "irregular"), ("10,000", "1,000"), strict=True
    ):
        times = [
            {"daejax": np.median(each["ours"])} | each["curve"][2]
            for each in rows
            if each["curve"][0] == kind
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
    for name in chosen:
        write_table(name, store(name, SECTIONS[name]()))
    TARGETS.exit()


if __name__ == "__main__":
    main()
