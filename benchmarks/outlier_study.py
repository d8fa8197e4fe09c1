"""How much do gross errors cost the estimates, with each remedy?

    python benchmarks/outlier_study.py [RECORDS]

It spoils 2% of the outputs of the coverage study's records. A run of all the records rewrites its
table in docs/benchmarks.md. By the root mean square error of each parameter, the exit status is 1
unless:

- With `outliers`, it is at most 1.3 times that of the plain fit on clean records.
- Huber's threshold adds at most 15% for a capacity or a resistance on clean records, and beats the
  plain fit for these with errors of 100 deviations. It promises nothing for the noise.
"""

import sys

import numpy as np
from coverage_study import MODEL, SAMPLES, STEP, TRUE, simulate, span
from figures import Targets, publish, store

import daejax as dj

RECORDS, SHARE, DYNAMICS = 200, 0.02, ["C1", "C2", "R1", "R2"]
PLAIN, HUBER, MIXTURE = "plain", "`huber=1.5`", f"`outliers={SHARE}`"
OPTIONS = {PLAIN: {}, HUBER: {"huber": 1.5}, MIXTURE: {"outliers": SHARE}}
CLEAN, SPIKES, SENTINEL = "clean", "8 to 100 deviations", "the value 999"
LARGE = "100 deviations"
FITS = {CLEAN: [PLAIN, HUBER], LARGE: [PLAIN, HUBER], SPIKES: [MIXTURE], SENTINEL: [MIXTURE]}


def main(count=RECORDS):
    random, t = np.random.default_rng(0), STEP * np.arange(SAMPLES)
    u, y, _ = simulate(count, random)
    hit = random.random(y.shape) < SHARE
    spikes = random.choice([-1, 1], y.shape) * 8 * 12.5 ** random.random(y.shape) * TRUE["r"]
    outputs = {CLEAN: y, SPIKES: y + hit * spikes, SENTINEL: np.where(hit, 999.0, y)}
    outputs[LARGE] = y + hit * np.sign(spikes) * 100 * TRUE["r"]
    errors, targets = {}, Targets()
    for kind, remedies in FITS.items():
        datasets = [dj.Data(t, *each) for each in zip(outputs[kind], u, strict=True)]
        for remedy in remedies:
            found = dj.fit_each(MODEL, datasets, **OPTIONS[remedy])
            own = {k: np.sqrt(((found.params[k] / v - 1) ** 2).mean()) for k, v in TRUE.items()}
            errors[kind, remedy], cells = own, "  ".join(f"{k} {v:.1%}" for k, v in own.items())
            print(f"{kind}, {remedy}: {found.converged.sum()} converged; {cells}", flush=True)

    def worst(fit, beside, names):
        return max(errors[fit][name] / errors[beside][name] for name in names)

    for kind in (SPIKES, SENTINEL):
        ratio = worst((kind, MIXTURE), (CLEAN, PLAIN), TRUE)
        targets.check(ratio <= 1.3, f"with {kind}: up to {ratio:.2f} times the clean error")
    targets.check(worst((CLEAN, HUBER), (CLEAN, PLAIN), DYNAMICS) <= 1.15, "Huber's when clean")
    targets.check(worst((LARGE, HUBER), (LARGE, PLAIN), DYNAMICS) < 1, "Huber's when spoiled")
    if count == RECORDS:
        rows = [
            (*fit, span([each[name] for name in DYNAMICS]), f"{each['s']:.1%}", f"{each['r']:.1%}")
            for fit, each in errors.items()
        ]
        stored = store("outliers", rows)
        heads = [
            "JAX",
            "outputs",
            "fit",
            "capacities, resistances",
            "process noise",
            "sensor noise",
        ]
        publish("outliers", heads, [(jax, *row) for jax, each in stored.items() for row in each])
    targets.exit()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
