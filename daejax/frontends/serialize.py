"""The equations of a model as plain data, for a saved fit to carry.

This is a storage format, and every version of it stays readable. Expressions are text in the
syntax of `from_equations`. Whatever has an order is a list, so no writer can shuffle it:

    {"version": 1,
     "equations": ["der(x) = -a * x + u + w"],
     "variables": ["x"],
     "inputs": ["u"],
     "noises": [{"name": "w", "num": ["s"], "den": ["tau", "1"]}],
     "outputs": [{"name": "y", "value": "x", "std": "r"}],
     "initial": {"kind": "known", "mean": {"x": "x0"}}}
"""

import json
import re
from collections.abc import Mapping
from typing import Any

from daejax.errors import ModelError
from daejax.frontends.build import build
from daejax.frontends.declarations import (
    read_names,
    read_noises,
    read_outputs,
    read_params,
    read_start,
)
from daejax.frontends.schema import read_initial, read_spectrum, read_table, require_version
from daejax.model.model import Model
from daejax.model.reduction.tearing import Tearing
from daejax.symbolic import limits
from daejax.symbolic.constrained_system import ConstrainedSystem
from daejax.symbolic.expressions import show
from daejax.symbolic.flat import ByVariable, FlatModel, InitialSpec, Noise, located
from daejax.symbolic.lower import EquationSystem
from daejax.symbolic.parsing import parse_equations

VERSION = 2
"""The newest. A model that release 0.1 can build is written as version 1."""
_NEW_FUNCTIONS = re.compile(r"(?<![\w.])(mod|floor|ceil|delay|mean|interp)\(")

_LISTS = ("equations", "variables", "inputs", "noises", "outputs")


def describe(model: Model) -> dict[str, Any] | None:
    """A model without its parameters, ready for JSON. `None` unless it came from equations."""
    if not isinstance(model.system, EquationSystem):
        return None
    flat = model.system.flat.written or model.system.flat
    described = {
        "equations": [equation.text for equation in flat.equations],
        "variables": list(flat.variables),
        "inputs": list(flat.inputs),
        "noises": [_describe_noise(noise) for noise in flat.noises],
        "outputs": [
            {"name": output.name, "value": show(output.value), "std": show(output.std)}
            for output in flat.outputs
        ],
        "initial": _describe_start(flat.start),
    }
    is_new = _NEW_FUNCTIONS.search(json.dumps(described)) or _has_new_structure(model, model.system)
    return {"version": 2 if is_new else 1} | described


def _has_new_structure(model: Model, system: EquationSystem) -> bool:
    """Whether the model needs version 2 for something other than the name of a function."""
    start = system.flat.start
    return bool(
        start.solve
        or model.instruments
        or isinstance(system, ConstrainedSystem)
        or (isinstance(model.nonlinear, Tearing) and model.nonlinear.noisy)
        or (start.kind == "diffuse" and (system.terms or system.derived))
        or len(system.reduced.variables) > limits.PENCIL_VARIABLES
    )


def _describe_noise(noise: Noise) -> dict[str, Any]:
    spectrum = {"num": list(map(show, noise.num)), "den": list(map(show, noise.den))}
    return {"name": noise.name} | (spectrum if noise.den else {})


def _describe_start(start: InitialSpec) -> dict[str, Any]:
    def plain(table: ByVariable) -> Any:
        return {n: show(value) for n, value in table} if isinstance(table, tuple) else show(table)

    described: dict[str, Any] = {"kind": start.kind}
    for key in ("scale", "mean", "std", "guess"):
        if getattr(start, key) != getattr(InitialSpec(), key):
            described[key] = plain(getattr(start, key))
    for row, column, value in start.cov:
        described.setdefault("cov", {}).setdefault(row, {})[column] = show(value)
    return described | ({"solve": True} if start.solve else {})


def rebuild(description: Any, params: Mapping[str, Any]) -> Model:
    """The model that `describe` described, with these numbers and `Param`s.

    Raises:
        ModelError: For anything wrong with either argument. Neither is trusted.
    """
    with located("the stored model"):
        try:
            return build(_read(description), read_params(params))
        except RecursionError:
            raise ModelError("Its tables are nested too deeply.") from None


def _read(description: Any) -> FlatModel:
    if isinstance(description, dict):
        require_version(description.get("version"), VERSION)
    table = read_table(description, ("version", *_LISTS, "initial"))
    for key in _LISTS:
        if not isinstance(table[key], list):
            raise ModelError(f"{key} must be a list.")
    noises = _by_name(table["noises"], (), ("num", "den"))
    outputs = _by_name(table["outputs"], ("value", "std"), ())
    return FlatModel(
        parse_equations(table["equations"]),
        read_names("variables", table["variables"]),
        read_names("inputs", table["inputs"]),
        read_noises({name: read_spectrum(entry) for name, entry in noises.items()}),
        read_outputs(
            {name: entry["value"] for name, entry in outputs.items()},
            {name: entry["std"] for name, entry in outputs.items()},
        ),
        read_start(read_initial(table["initial"])),
    )


def _by_name(
    entries: list[Any], required: tuple[str, ...], optional: tuple[str, ...]
) -> dict[str, dict[str, Any]]:
    named = {}
    for entry in entries:
        table = dict(read_table(entry, ("name", *required), optional))
        if not isinstance(name := table.pop("name"), str) or name in named:
            raise ModelError(f"Each noise and output needs a name of its own, not {name!r}.")
        named[name] = table
    return named
