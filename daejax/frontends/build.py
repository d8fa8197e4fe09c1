"""From a flat model and its parameters to a `Model`, with every mistake in the user's terms."""

import inspect
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from daejax.errors import ModelError, listing, suggestion
from daejax.frontends.explain_singular import explain_values
from daejax.model.model import Model
from daejax.model.reduction.higher_index import HigherIndexError
from daejax.model.start_conditions import choose_conditions, moved_by_omission
from daejax.model.systems.nonlinear_sde import require_linear_in_state
from daejax.model.systems.params import Param, as_float_array
from daejax.numerics.arrays import is_concrete
from daejax.symbolic import limits
from daejax.symbolic.coefficients import subscripted
from daejax.symbolic.constrained_system import ConstrainedSystem
from daejax.symbolic.expressions import TIME, Call, Expr
from daejax.symbolic.first_order import copy_of, spelling_of
from daejax.symbolic.flat import FlatModel, located
from daejax.symbolic.instruments import check_tables, table_names, with_instruments
from daejax.symbolic.lower import EquationSystem
from daejax.symbolic.matching import misspelling, require_matching


def build(flat: FlatModel, params: Mapping[str, Any], potentials: Collection[str] = ()) -> Model:
    """Check a flat model and make it a `Model`.

    Args:
        params: A number, an array or a `Param` for each parameter.
        potentials: The variables that are potentials of ports. They only serve messages, such
            as that about a network with no ground.

    Raises:
        ModelError: For any mistake, with the equation or the name that holds it.
    """
    values = {
        name: entry.value
        if isinstance(entry, Param)
        else as_float_array(f"The parameter {name!r}", entry)
        for name, entry in params.items()
    }
    _check_size(flat)
    _check_roles(flat, params)
    # A network with the right count has a fault in its wiring, which its null space shows best.
    if not potentials or len(flat.equations) != len(flat.variables):
        require_matching(flat, params)
    check_tables(flat, values, {name for name, each in params.items() if isinstance(each, Param)})
    used = _check_names(flat, values)
    flat = with_instruments(flat)
    try:
        system = EquationSystem(flat)
    except ModelError as error:
        raise ModelError(f"{error}{misspelling(flat.variables, flat, params)}") from None
    _check_use(flat, params, used)
    model = None
    try:
        model = _model_of(system, params)
    except HigherIndexError:
        pass
    except ModelError as error:
        if explanation := explain_values(system, params, values, potentials):
            raise ModelError(explanation) from error
        raise
    if model is None:
        known = [name for name, entry in params.items() if not isinstance(entry, Param)]
        plain = {n: v if is_concrete(v) else np.ones(v.shape) for n, v in values.items()}
        system = ConstrainedSystem(flat, jax.tree.map(np.asarray, plain), known)
        model = _model_of(system, params)
    _check_averages(model)
    _check_start(system, state_carriers(model))
    if isinstance(system, ConstrainedSystem):
        _check_constraints_at_start(system)
    else:
        _warn_if_moved(model, system)
    return choose_conditions(model)


def _model_of(system: EquationSystem, params: Mapping[str, Any]) -> Model:
    flat = system.flat
    return Model(
        system,
        params,
        variables=flat.variables,
        inputs=flat.inputs,
        outputs=[output.name for output in flat.outputs],
        noises=flat.noise_names,
    )


def state_carriers(model: Model) -> list[str]:
    """The names whose initial values count, in a model that `build` made."""
    system = model.system
    assert isinstance(system, EquationSystem)
    if isinstance(system, ConstrainedSystem):
        return system.carriers
    hidden = {copy_of(name) for name in system.flat.noise_names}
    # The values of nonlinear terms follow the variables in the pencil, and carry no state.
    pairs = zip(system.reduced.variables, model.structure.carries_state, strict=False)
    return [spelling_of(name) for name, counts in pairs if counts and name not in hidden]


def _check_size(flat: FlatModel) -> None:
    if not flat.equations:
        raise ModelError("The model has no equations. Write at least one, such as der(x) = -x.")
    limits.require_model_size(len(flat.variables), "variables")
    limits.require_model_size(len(flat.equations), "equations")
    for what in ("inputs", "noises", "outputs"):
        limits.require(len(getattr(flat, what)), limits.SIGNALS, what, "Split the model.")


def _check_roles(flat: FlatModel, params: Collection[str]) -> None:
    roles = {TIME: "the time"}
    for role, names in (
        ("a variable", flat.variables),
        ("an input", flat.inputs),
        ("a noise", flat.noise_names),
        ("a parameter", params),
    ):
        for name in names:
            if name in roles:
                raise ModelError(f"{name!r} is both {roles[name]} and {role}. Rename one of them.")
            roles[name] = role


def _check_names(flat: FlatModel, values: Mapping[str, Any]) -> set[str]:
    """Raise for a name that means nothing where it stands. Returns the declared names in use."""
    varying = flat.signals | {TIME}
    meanings = {name: name for name in table_names(flat)}
    for place, name in flat.mentions():
        if name not in meanings:
            with located(place):
                meanings[name] = name if name in varying else _parameter(name, values, varying)
    for place, expr in flat.constants():
        if (name := _first_varying(expr, varying)) is not None:
            raise ModelError(
                f"In {place}: {name!r} changes with time, but only parameters and numbers may "
                "stand here."
            )
    return set(meanings.values())


def _first_varying(expr: Expr, varying: Collection[str]) -> str | None:
    if not isinstance(expr, Call):
        return expr if isinstance(expr, str) and expr in varying else None
    inner = (_first_varying(arg, varying) for arg in expr.args)
    return next(filter(None, inner), "der()" if expr.op == "der" else None)


def _parameter(name: str, values: Mapping[str, Any], signals: Collection[str]) -> str:
    """The parameter that `name` is, or is an element of."""
    array, subscripts = (name, ()) if name in values else subscripted(name)
    if array not in values:
        raise ModelError(
            f"{name!r} is neither a variable of the equations nor a declared name."
            f"{suggestion(name, [*sorted(signals), *values])} A parameter belongs in params."
        )
    shape = np.shape(values[array])
    if len(subscripts) != len(shape) or any(np.greater_equal(subscripts, shape)):
        first = f"{array}[{','.join('0' * len(shape))}]" if shape else array
        raise ModelError(
            f"The parameter {array!r} has shape {shape}, so {name!r} is not one number of it. "
            f"Write {first!r}" + (" for the first: subscripts count from 0." if shape else ".")
        )
    return array


def _check_use(flat: FlatModel, params: Collection[str], used: Collection[str]) -> None:
    for kind, names in (("parameter", params), ("noise", flat.noise_names)):
        if unused := [name for name in names if name not in used]:
            raise ModelError(
                f"The model never uses the {kind} {listing(unused)}."
                f"{suggestion(unused[0], sorted(used))} Use it in an equation, or remove it."
            )


def _check_averages(model: Model) -> None:
    instruments, first = model.instruments, len(model.outputs)
    if instruments.averages and isinstance(model.system, ConstrainedSystem):
        raise ModelError(
            "mean() is not supported in a model whose nonlinear constraints must be "
            "differentiated. Measure the signal behind a lag, tau * der(m) = x - m, with tau half "
            "the interval."
        )
    means = range(len(model.names.inputs))[len(model.names.inputs) - instruments.averages :]
    system: Any = model.system
    if system.flat.start.kind == "diffuse":
        require_linear_in_state(not any(j in means for term in system.terms for j in term.inputs))
    for i in range(first, first + instruments.averages):
        if max(orders := model.structure.outputs.inputs[i]) > 0:
            raise ModelError(
                f"In {model.names.outputs[i]} stands the derivative of the input "
                f"{model.names.inputs[int(np.argmax(orders))]!r}, whose average is not supported. "
                "Give that derivative as an input of its own."
            )


def _check_start(system: EquationSystem, carriers: list[str]) -> None:
    known = system.flat.signals | set(system.reduced.variables)
    guess = system.flat.start.guess
    for name, _ in guess if isinstance(guess, tuple) else ():
        if name not in (*system.flat.variables, *system.reduced.variables, *carriers):
            raise ModelError(
                f"The guess names {name!r}, which is not a variable."
                f"{suggestion(name, system.flat.variables)}"
            )
    for name in () if system.solves_start else system.flat.start.variables():
        if name not in carriers:
            reason = "cannot affect the state" if name in known else "is not a variable"
            hint = "" if name in known else suggestion(name, carriers)
            raise ModelError(
                f"The initial state names {name!r}, which {reason}.{hint} "
                f"The variables that can be given a start are: {listing(carriers, 30)}."
                + " With solve=True, any variable can."
                * (name in known)
            )


def _warn_if_moved(model: Model, system: EquationSystem) -> None:
    """Where states are tied, one that the mean leaves out counts as zero and pulls at the rest."""
    start, structure = system.flat.start, model.structure
    tied = sum(structure.carries_state) > structure.n_states
    if start.solve or not (tied and start.mean and isinstance(start.mean, tuple)):
        return
    columns = [spelling_of(name) for name in system.reduced.variables]
    moved, omitted = moved_by_omission(model, [columns.index(name) for name, _ in start.mean])
    if causes := [columns[j] for j in omitted if columns[j] not in system.flat.noise_names]:
        _warn_of_jump([columns[j] for j in moved], causes)


def _check_constraints_at_start(system: ConstrainedSystem) -> None:
    """Raise if values that must hold break a constraint, and warn if omitted ones move others."""
    start, equations = system.flat.start, system.equations
    if start.kind not in ("known", "first_step"):
        return
    given, moved, causes = system.by_coordinate(start.mean), {}, {}
    for k, surely in system.broken_by(given).items():
        constraint = equations.constraints[k]
        held = system.signature.algebra.names(constraint.residual)
        if start.solve and surely:
            raise ModelError(
                f"The start values of {listing(name for name in given if name in held)} contradict "
                f"each other: they break {system.signature.places[constraint.equation]} or its "
                "derivative. Leave one of them out, and give it as a guess."
            )
        pairs = zip(equations.coordinates, equations.stages, strict=True)
        own = {name for name, stage in pairs if stage == constraint.stage and name in held}
        if (omitted := own - set(given) - equations.dependent) and own & set(given):
            moved |= dict.fromkeys(sorted(map(spelling_of, own & set(given))))
            causes |= dict.fromkeys(sorted(map(spelling_of, omitted)))
    if causes and not start.solve:
        _warn_of_jump(moved, causes)


def _warn_of_jump(moved: Iterable[str], causes: Iterable[str]) -> None:
    warnings.warn(
        f"The start of {listing(moved)} will not be as given. The initial mean leaves out "
        f"{listing(causes)}, which counts as 0 and breaks a constraint, so the whole state jumps. "
        "Pass solve=True to keep the given values and solve for the rest.",
        stacklevel=_level_of_user(),
    )


def _level_of_user() -> int:
    """The `stacklevel`, for the caller, of the first frame outside the package."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("daejax."):
        frame, level = frame.f_back, level + 1
    return level
