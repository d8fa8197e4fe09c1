"""A model: a function from parameters to a system, with the parameters and the names."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from daejax.errors import ModelError, listing, suggestion
from daejax.model.instruments import NO_INSTRUMENTS, Instruments
from daejax.model.reduction.equation_system import condensed_for, with_derived
from daejax.model.reduction.generic_values import (
    as_linear,
    evaluate,
    evaluate_at_generic_values,
    find_nonlinear,
    is_correlated,
    read_now,
)
from daejax.model.reduction.shaping_filters import check_filters
from daejax.model.reduction.structure import Structure, find_structure
from daejax.model.reduction.tearing import Tearing
from daejax.model.systems.checks import check_values
from daejax.model.systems.initial import Estimated
from daejax.model.systems.linear_dae import LinearDAE
from daejax.model.systems.nonlinear_sde import Sizes
from daejax.model.systems.packed_values import packed
from daejax.model.systems.params import (
    KnownTypical,
    Param,
    Values,
    as_float_array,
    deviation_values,
    shown,
    with_known,
)
from daejax.numerics.arrays import assemble, is_concrete, require_x64


class Names(NamedTuple):
    """The names of a system's signals, and whether the user chose those of inputs and outputs.

    Those that its `Instruments` add are among them.
    """

    variables: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    noises: tuple[str, ...]
    inputs_given: bool
    outputs_given: bool


class Model(eqx.Module):
    """A system with parameters.

    Args:
        system: A pure JAX function from a dict of values to a `LinearDAE` or a `NonlinearSDE`.
        params: By name: a `Param` is estimated, a plain number or array is known.
        variables, inputs, outputs, noises: Names; `z0...`, `u0...`, `y0...`, `w0...` by default.

    Attributes:
        structure: For a nonlinear model, that of its linearisation.
        nonlinear: What else is static about a nonlinear model; `None` for a linear one.

    Raises:
        ModelError: For a singular pencil, mismatched shapes or a start outside its bounds.
    """

    system: Callable[[Values], Any] = eqx.field(static=True)
    declared: tuple[Any, ...]
    param_names: tuple[str, ...] = eqx.field(static=True)
    names: Names = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    nonlinear: Sizes | Tearing | None = eqx.field(static=True)

    def __init__(
        self,
        system: Any,
        params: Any,
        *,
        variables: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        noises: Sequence[str] | None = None,
    ) -> None:
        require_x64()
        if not callable(system):
            raise ModelError("system must be a function, such as lambda p: dj.LinearDAE(...).")
        if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
            raise ModelError("params must be a dict from names to numbers or dj.Param(...).")
        declared = {name: _declare(name, entry) for name, entry in params.items()}
        self.system = condensed_for(system if _is_hashable(system) else partial(system), declared)
        self.declared = tuple(declared.values())
        self.param_names = tuple(declared)
        self.instruments.check(self.params)
        given = _count(variables), _count(inputs)
        system = read_now(self.system, self.params, given)
        probes = evaluate_at_generic_values(system, declared, given)
        systems = [as_linear(each) for each in probes]
        shape = systems[0]
        self.names = Names(
            _names("variables", variables, "z", len(shape.Z)),
            _names("inputs", inputs, "u", shape.G.shape[1]),
            _names("outputs", outputs, "y", len(shape.H)),
            _names("noises", noises, "w", shape.J.shape[1]),
            inputs is not None,
            outputs is not None,
        )
        correlated = is_correlated(system, self.params, probes)
        structure = find_structure(systems, self.variables, correlated)
        self.structure = with_derived(structure, system, declared)
        check_filters(self.structure.filters, self.names.noises)
        self.nonlinear = find_nonlinear(probes, self.variables)
        if is_concrete(self.params):
            own = evaluate(system, self.params, given)
            check_values(getattr(own, "linear", own), self.names.noises)

    def __repr__(self) -> str:
        kind = "Linear" if self.nonlinear is None else "Nonlinear or time-varying"
        lines = [f"{kind} model"]
        for label in ("variables", "inputs", "noises", "outputs"):
            if names := self.names.noises if label == "noises" else getattr(self, label):
                lines.append(f"  {label}: {listing(names)}")
        pairs = zip(self.param_names, self.declared, strict=False)  # A bare model declares none.
        return "\n".join([*lines, *(f"  {name!r}: {shown(each)}" for name, each in pairs)])

    @property
    def params(self) -> Values:
        """The current value of every parameter, known or not."""
        values = (each.value if isinstance(each, Param) else each for each in self.declared)
        return dict(zip(self.param_names, values, strict=True))

    @property
    def unknowns(self) -> dict[str, Param]:
        """The parameters that a fit estimates."""
        pairs = zip(self.param_names, self.declared, strict=True)
        return {
            name: each
            for name, each in pairs
            if isinstance(each, Param) and not isinstance(each, KnownTypical)
        }

    @property
    def declarations(self) -> dict[str, Any]:
        """Every parameter as it was declared: a `Param` or an array. A bare model has none."""
        return dict(zip(self.param_names, self.declared, strict=False))

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables, in the model's order."""
        return self.names.variables

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs, in the model's order."""
        return self.names.inputs[: -self.instruments.inputs or None]

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs, in the model's order."""
        return self.names.outputs[: -self.instruments.outputs or None]

    @property
    def instruments(self) -> Instruments:
        """Its dead times, averages and varying sensor noise. Only equations can state any."""
        return getattr(self.system, "instruments", NO_INSTRUMENTS)

    def fix(self, /, **values: Any) -> "Model":
        """The model in which these parameters are known. Its structure is decided afresh.

        A random parameter stays random around its known value. `"sd(name)"` fixes its deviation.
        """
        from daejax.model.start_conditions import choose_conditions

        fixed = self.values(values) | deviation_values(self.declarations, values)
        declared = with_known(self.declarations, {name: fixed[name] for name in values})
        if not is_concrete(declared):
            return self.with_params(tuple(declared.values()))
        model = Model(
            self.system,
            declared,
            variables=self.variables,
            inputs=self.names.inputs if self.names.inputs_given else None,
            outputs=self.names.outputs if self.names.outputs_given else None,
            noises=self.names.noises,
        )
        return choose_conditions(model)

    def values(self, params: Mapping[str, Any] | None, experiments: int | None = None) -> Values:
        """The model's values, overridden by `params`, whose names and shapes are checked.

        With `experiments`, a `per_experiment` parameter may have a leading axis of that length.
        `params` may hold the deviations of random parameters, which are no values of the system.
        """
        require_x64()
        values = self.params
        if params is not None and not isinstance(params, Mapping):
            raise ModelError(
                f"params must be a dict of values, not {type(params).__name__}. "
                "Pass {} for the model's own values, or result.params after a fit."
            )
        deviations, unknowns = deviation_values(self.declarations, params), self.unknowns
        for name, given in (params or {}).items():
            if name in deviations:
                continue
            if name not in values:
                every = [*values, *deviations]
                raise ModelError(
                    f"The model has no parameter {name!r}.{suggestion(name, every)} "
                    f"Its parameters are {listing(every)}."
                )
            value, shape = as_float_array(f"The value of {name!r}", given), np.shape(values[name])
            own = name in unknowns and unknowns[name].per_experiment
            if value.shape != shape and not (own and value.shape == (experiments, *shape)):
                hint = " Give one experiment's value, or pass all the experiments." if own else ""
                raise ModelError(
                    f"{name!r} has shape {value.shape}, but the model's has shape {shape}.{hint}"
                )
            values[name] = value
        if params and not any(unknowns[n].per_experiment for n in params if n in unknowns):
            self.instruments.check(values)
        reads_packed = self.nonlinear is None and getattr(self.system, "reads_packed", False)
        return packed(values) if reads_packed and not deviations else values

    def generic_systems(self) -> list[LinearDAE]:
        """A linear system at a few seeded values near those of the unknowns, as NumPy arrays."""
        return evaluate_at_generic_values(
            self.without_values().system, dict(zip(self.param_names, self.declared, strict=True))
        )

    def without_values(self) -> "Model":
        """The model as compiled programs take it: with no values, bounds or priors.

        Its function is read again, so that no program holds an old value of a global.
        """
        if len(self.declared) != len(self.param_names):
            return self
        given = len(self.variables), len(self.inputs)
        system = read_now(self.system, self.params, given if self.nonlinear else (None, None))
        return with_fields(self, declared=(), system=system)

    def with_params(self, declared: tuple[Any, ...]) -> "Model":
        """The same structure with other entries for the parameters."""
        return with_fields(self, declared=declared)

    # The names under which the first release had these two.
    bare, declaring = without_values, with_params

    @classmethod
    def from_equations(
        cls,
        text: str | Sequence[str],
        *,
        params: Mapping[str, Any],
        inputs: Sequence[str] = (),
        noise: Any = (),
        outputs: Any,
        output_std: Any = None,
        initial: Any = Estimated(),  # noqa: B008 (immutable)
    ) -> "Model":
        """A model from one equation per line. Names that are not declared are its variables.

        Args:
            text: Equations in any order and any implicit form, with `der(x)` for a derivative.
            params: By name: a `Param` is estimated, a plain number or array is known.
            inputs: The names of the measured inputs.
            noise: The names of white noises, or a dict from each name to `None` or a `Spectrum`.
            outputs: A dict from each output's name to its expression, or a list of variables.
            output_std: The deviation of each output's sensor, as a dict or one value for all.
            initial: The state at the first sample, `Estimated()` by default. A mean or `std` is a
                dict by variable. Here, in `output_std` and in a `Spectrum`, text with an expression
                of parameters may stand for a number. `output_std` may also hold inputs and
                variables.

        Raises:
            ModelError: With the line and the name, for any mistake.
        """
        from daejax.frontends.text import from_equations

        return from_equations(
            text,
            params=params,
            inputs=inputs,
            noise=noise,
            outputs=outputs,
            output_std=output_std,
            initial=initial,
        )

    @classmethod
    def from_modelica(cls, path: str | os.PathLike[str], name: str, **options: Any) -> "Model":
        """Flatten the Modelica model `name`. Its `input` variables are the inputs.

        Args:
            path: A file, or the folder of a package.
            libraries: Folders that hold packages, such as the standard library. They are searched
                before `MODELICAPATH` and the usual folders of OpenModelica.
            params: Values by dotted name, which replace those in the file; a `Param` is estimated.
                It also holds any further parameters that the other arguments use.
            noise: The inputs that are disturbances: a list, or a dict to `None` or a `Spectrum`.
            outputs, output_std: As for `from_equations`, in dotted names.
            initial: As for `from_equations`. By default the start values and initial equations
                mean what the language says, or the start is `Estimated()` if there are none. They
                also fill in what the mean of `Known` or `FirstStep` leaves free.

        Raises:
            ModelError: With the file and the line, for a mistake or an unsupported construct.
        """
        from daejax.frontends.modelica import from_modelica

        return from_modelica(path, name, **options)


def with_fields(model: Model, **changes: Any) -> Model:
    """A copy with other fields. Nothing is checked, and the structure is not decided again."""
    kept = {field.name: getattr(model, field.name) for field in fields(model)}
    return assemble(Model, **kept | changes)


def require_model(model: Any) -> None:
    """Raise unless the first argument of a call is a model."""
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be a dj.Model, not {type(model).__name__}.")


def require_linear(model: Any, what: str) -> None:
    """Raise unless the first argument of a call is a linear, time-invariant model."""
    require_model(model)
    if model.nonlinear is not None:
        raise ModelError(
            f"{what} needs a linear, time-invariant model, and this one is not. Write its "
            "linearisation about an operating point as a model of its own."
        )


def require_point_sensors(model: Model, what: str, noise_matters: bool = True) -> None:
    """Raise if an output is an average or, where that matters, has noise that varies."""
    instruments = model.instruments
    for outputs, fault, remedy in (
        (instruments.averaging, "is an average, which depends on the sampling", "without mean()"),
        (
            instruments.scheduled * noise_matters,
            "has noise that varies",
            "with a constant output_std",
        ),
    ):
        if outputs:
            raise ModelError(
                f"{what} cannot express this model: the output {model.outputs[outputs[0]]!r} "
                f"{fault}. Work with samples in time, or write the model {remedy}."
            )


def _count(names: Sequence[str] | None) -> int | None:
    return None if names is None else 1 if isinstance(names, str) else len(names)


def _declare(name: str, entry: Any) -> Any:
    if isinstance(entry, Param):
        entry.check(name, entry.value)
        return entry
    value = as_float_array(f"The parameter {name!r}", entry)
    if is_concrete(value) and not np.isfinite(value).all():
        raise ModelError(f"The parameter {name!r} is {value}. Give it a finite value.")
    return value


def _names(label: str, given: Sequence[str] | None, letter: str, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{j}" for j in range(count))
    names = (given,) if isinstance(given, str) else tuple(given)
    if len(names) != count or len(set(names)) != count:
        raise ModelError(
            f"The system has {count} {label}, but they are named {listing(names)}. "
            "Give each one its own name."
        )
    return names


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
