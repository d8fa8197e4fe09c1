"""Saved fits: strict JSON that holds numbers and text only. `docs/formats.md` describes it.

Every version of this format stays readable.
"""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from daejax.engines.options import EKF, Kalman, Options
from daejax.errors import DataError, ModelError, listing
from daejax.failure import cause, code_of, term_of, time_of
from daejax.files import FilePath, replacing
from daejax.fitting.cost import unknowns_of
from daejax.fitting.datasets import IndependentDatasets, fingerprint
from daejax.fitting.individuals import Individuals
from daejax.fitting.result import Fit
from daejax.fitting.statistics import FitArrays
from daejax.frontends.serialize import describe, rebuild
from daejax.inference.member_search import UNSETTLED
from daejax.inference.random_effects import random_params
from daejax.model.model import Model, require_model
from daejax.model.systems.params import KnownTypical, Normal, Param
from daejax.numerics.arrays import is_concrete, require_x64
from daejax.numerics.optimize.transforms import ParameterVector
from daejax.report.outliers import count_flagged
from daejax.report.saved_format import (
    ARRAYS,
    EKF_SETTINGS,
    FAILURES,
    FAILURES_OF_VERSION_2,
    FORMAT,
    HOLDS_OF_VERSION_1,
    VERSIONS,
    StoredArray,
)


def save_fit(fit: Fit, path: FilePath, reading: Mapping[str, Any] | None = None) -> None:
    """`reading` holds the arguments of `read_data` that the command line should use again."""
    if not is_concrete(fit.numbers):
        raise ModelError("A traced fit cannot be saved. Return it from jax.jit, and save it then.")
    sample = fit
    while sample.batched:
        sample = sample[0]
    model, options = sample.model, sample.options
    mapped = fit.batched and not isinstance(fit.data, IndependentDatasets | None)
    document = {
        "format": FORMAT,
        "version": 1,
        "unknowns": _describe_layout(fit.layout),
        "numbers": {key: _encode(entry, fit.numbers) for key, entry in ARRAYS.items()},
        "fault_time": _plain(np.vectorize(time_of, [float])(fit.numbers.failure)),
        "errors": fit.errors,
        "options": {
            "method": _describe_method(options.method),
            "burn_in": options.burn_in,
            "huber": _plain(options.huber),
        },
        "model": None if model is None else describe(model),
        "params": None if model is None else _params(model),
        "fingerprint": None if mapped else fit.data_fingerprint(),
        "reading": dict(reading or {}),
    }
    if (members := fit.numbers.individuals) is not None:
        document["population"] = _describe_individuals(members)
    if options.outliers is not None:
        document["options"]["outliers"] = _plain(options.outliers)
        document["flagged"] = count_flagged(fit)
    if _needs_version_2(document):
        terms = np.vectorize(term_of, [int])(fit.numbers.failure)
        document |= {"version": 2, "fault_term": terms.tolist()}
    with replacing(path) as file:
        file.write(json.dumps(document, indent=1, allow_nan=False, default=str).encode() + b"\n")


def _needs_version_2(document: Mapping[str, Any]) -> bool:
    """Whether release 0.1 would refuse or misread any part, and so must be told to upgrade."""
    return (
        "population" in document
        or "outliers" in document["options"]
        or not FAILURES_OF_VERSION_2.isdisjoint(np.ravel(document["numbers"]["fault"]))
        or (document["model"] is not None and document["model"]["version"] > 1)
        or document["reading"].get("hold", "zoh") not in HOLDS_OF_VERSION_1
    )


def load_fit(
    path: FilePath, *, model: Model | None = None, data: Any = None, prior: Any = None
) -> Fit:
    """Read a fit that `Fit.save` wrote.

    A model from equations, components, TOML or Modelica comes back as `.model`. No data are stored.

    Args:
        model: The model, if it was a Python function or had a prior other than `dj.Normal`.
        data: The data that were fitted, which `profile`, `diagnose` and `plot` need.
        prior: The `prior` function that was given to `fit`, which `profile` needs.

    Raises:
        DataError: If the file is not a saved fit, is damaged, or belongs to other data.
    """
    require_x64()
    document = _document(path)
    try:
        layout = _layout(document["unknowns"])
        numbers = _numbers(document["numbers"], sum(map(math.prod, layout.shapes)))
        terms = np.array(document["fault_term"] if document["version"] > 1 else 0, int)
        codes = np.vectorize(code_of, [int])(
            numbers.failure, _floats(document["fault_time"]), terms
        )
        numbers = replace(numbers, failure=codes.reshape(numbers.failure.shape))
        if "population" in document:
            members = _individuals(document["population"], numbers.code.shape, layout)
            numbers = replace(numbers, individuals=members)
        stored = document["options"]
        options = Options(
            _method(stored["method"]), stored["burn_in"], stored["huber"], stored.get("outliers")
        )
        flagged = _flagged(document.get("flagged"), options, numbers)
        errors, digest = _text(document["errors"]), document["fingerprint"]
        if model is None and document["model"] is not None:
            declared = {_text(each["name"]): _declared(each) for each in document["params"]}
            model = rebuild(document["model"], declared)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        flaw = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(
            f"The saved fit {os.fspath(path)!r} is damaged: {flaw}. Save it again."
        ) from None
    if model is not None:
        require_model(model)
        random = () if numbers.individuals is None else numbers.individuals.layout.names
        if set(random_params(model)) != set(random):
            raise ModelError(
                f"The fit has random effects in {listing(random)}, but the model in "
                f"{listing(random_params(model))}. Pass the model that was fitted."
            )
        if set(unknowns_of(model)) != set(layout.names):
            raise ModelError(
                f"The fit estimated {listing(layout.names)}, but the model's unknowns are "
                f"{listing(unknowns_of(model))}. Pass the model that was fitted."
            )
    if data is not None and digest is not None and fingerprint(data) != digest:
        raise DataError(
            "These are not the data that were fitted. Load the fit without them; to test it on "
            "other data, use dj.diagnose(result, data=...)."
        )
    data = IndependentDatasets(tuple(data)) if numbers.code.ndim and data is not None else data
    density = None if prior is None else prior.__call__
    return Fit(
        numbers, model, data, options, layout, errors, density, digest and str(digest), flagged
    )


def reading_options(path: FilePath) -> dict[str, Any]:
    """The arguments of `read_data` that were stored with a fit."""
    reading = _document(path).get("reading")
    return reading if isinstance(reading, dict) else {}


def _document(path: FilePath) -> dict[str, Any]:
    name = repr(os.fspath(path))
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{name} is not a saved fit, or is cut short: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{name} is not a saved fit. Write one with result.save(path).")
    if document.get("version") not in VERSIONS:
        raise DataError(
            f"{name} has format version {document.get('version')!r}, and this daejax reads up to "
            f"version {VERSIONS[-1]}. Upgrade daejax."
        )
    return document


def _plain(value: Any) -> Any:
    """Nested lists, with text for the numbers that JSON lacks."""
    if value is None:
        return None
    array = np.asarray(value)
    return np.where(
        np.isfinite(array), array.astype(object), array.astype(str).astype(object)
    ).tolist()


def _floats(value: Any) -> Any:
    return None if value is None else np.array(value, dtype=object).astype(float)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{value!r} is not text")
    return value.encode().decode()  # JSON can spell half of a surrogate pair, which is no text.


def _shape(sizes: Any) -> tuple[int, ...]:
    if not all(type(size) is int and 0 <= size < 2**20 for size in sizes):
        raise ValueError(f"{sizes!r} is not a shape")
    return tuple(sizes)


def _flagged(count: Any, options: Options, numbers: FitArrays) -> int | None:
    if count is None:
        return None
    if options.outliers is None:
        raise ValueError("measurements are flagged, but outliers is not among the options")
    if type(count) is not int or not 0 <= count <= int(numbers.observations.sum()):
        raise ValueError("flagged is not a count of the observations")
    return count


def _describe_layout(layout: ParameterVector) -> list[dict[str, Any]]:
    return [{"name": name, "shape": shape} for name, shape in zip(*layout, strict=True)]


def _layout(stored: Any) -> ParameterVector:
    return ParameterVector(
        tuple(_text(each["name"]) for each in stored),
        tuple(_shape(each["shape"]) for each in stored),
    )


def _describe_individuals(members: Individuals) -> dict[str, Any]:
    words = {code: word for word, code in FAILURES.items()}
    word = np.vectorize(lambda code: "unsettled" if code < 0 else words[cause(code)], [object])
    return {
        "random": _describe_layout(members.layout),
        "values": _plain(members.values),
        "std_errors": _plain(members.std_errors),
        "shrinkage": _plain(members.shrinkage),
        "measured": np.asarray(members.n_measured).tolist(),
        "fault": word(members.failure).tolist(),
        "fault_time": _plain(np.vectorize(time_of, [float])(np.maximum(members.failure, 0))),
    }


def _individuals(stored: Any, batch: tuple[int, ...], unknowns: ParameterVector) -> Individuals:
    layout, codes = _layout(stored["random"]), FAILURES | {"unsettled": UNSETTLED}
    causes = np.vectorize(codes.__getitem__, [int])(np.array(stored["fault"], dtype=object))
    members, q = (*batch, *(causes.shape[-1:] or (0,))), sum(map(math.prod, layout.shapes))
    arrays = {"fault": causes, "measured": np.array(stored["measured"], int)}
    shapes = {"fault": members, "fault_time": members, "measured": batch, "shrinkage": (*batch, q)}
    for key, shape in (shapes | dict.fromkeys(("values", "std_errors"), (*members, q))).items():
        arrays[key] = arrays[key] if key in arrays else np.asarray(_floats(stored[key]), float)
        if arrays[key].shape != shape:
            raise ValueError(f"the population's {key} has shape {arrays[key].shape}, not {shape}")
    failure = np.vectorize(code_of, [int])(np.maximum(causes, 0), arrays["fault_time"])
    tables = arrays["values"], arrays["std_errors"], arrays["shrinkage"]
    return Individuals(
        *tables, np.where(causes < 0, causes, failure), arrays["measured"], layout, unknowns
    )


def _encode(entry: StoredArray, numbers: FitArrays) -> Any:
    array = np.asarray(getattr(numbers, entry.field))
    if entry is ARRAYS["fault"]:
        array = np.vectorize(cause, [int])(array)
    if isinstance(entry.content, dict):
        words = {code: word for word, code in entry.content.items()}
        return np.vectorize(words.__getitem__, [object])(array).tolist()
    return _plain(array)


def _numbers(stored: Mapping[str, Any], size: int) -> FitArrays:
    batch, arrays = np.shape(stored["code"]), {}
    for key, (field, axes, content) in ARRAYS.items():
        if isinstance(content, dict):
            array = np.vectorize(content.__getitem__, [int])(np.array(stored[key], dtype=object))
        else:
            array = np.array(stored[key], int) if content is int else _floats(stored[key])
        if content is int and (array < 0).any():
            raise ValueError(f"{key} is negative")
        tries = array.shape[-1:] or (1,)
        shape = batch + (tries if key == "starts" else (size,) * axes)
        if array.shape != shape and (array.size or size):
            raise ValueError(f"{key} has shape {array.shape}, not {shape}")
        arrays[field] = array.reshape(shape)
    return FitArrays(**arrays)


def _describe_method(method: Any) -> dict[str, Any]:
    if isinstance(method, Kalman):
        return {"kind": "kalman", "form": method.form}
    settings = {name: getattr(method, name) for name in EKF_SETTINGS}
    return {"kind": "ekf", **settings, "tolerance": float(method.tolerance)}


def _method(stored: Mapping[str, Any]) -> Kalman | EKF:
    settings = {key: value for key, value in stored.items() if key != "kind"}
    return {"kalman": Kalman, "ekf": EKF}[stored["kind"]](**settings)


def _params(model: Model) -> list[dict[str, Any]]:
    return [{"name": name} | _describe_param(each) for name, each in model.declarations.items()]


def _describe_param(each: Any) -> dict[str, Any]:
    if not isinstance(each, Param):
        return {"value": _plain(each), "unknown": False}
    normal = isinstance(each.prior, Normal)
    entry = {
        "value": _plain(each.value),
        "unknown": not isinstance(each, KnownTypical),
        "lower": _plain(each.lower),
        "upper": _plain(each.upper),
        "prior": [_plain(each.prior.mean), _plain(each.prior.std)] if normal else None,
        "per_experiment": each.per_experiment,
    }
    return entry if each.random is None else entry | {"random": _describe_param(each.random)}


def _declared(entry: Mapping[str, Any]) -> Any:
    if not entry["unknown"] and "random" not in entry:
        return _floats(entry["value"])
    prior = None if entry["prior"] is None else Normal(*map(_floats, entry["prior"]))
    value, lower, upper = (_floats(entry[key]) for key in ("value", "lower", "upper"))
    random = _declared(entry["random"]) if "random" in entry else None
    kind = Param if entry["unknown"] else KnownTypical
    return kind(value, lower, upper, prior, entry["per_experiment"], random)
