"""Start values and initial equations, as the initial state of a model.

Fixed starts and initial equations must hold. Where they leave states free, the other starts of
differentiated variables serve: first those written nearest to the top of the model, then those of
types, then zero. Every start that is left over is a guess for Newton's method.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from daejax.errors import ModelError
from daejax.frontends.build import state_carriers
from daejax.frontends.modelica.sections import Sections, Written
from daejax.frontends.modelica.syntax import Node
from daejax.frontends.modelica.values import operation
from daejax.model.model import Model
from daejax.model.start_conditions import FreeStates
from daejax.model.systems.initial import Condition
from daejax.symbolic.expressions import Call, Expr, derivative_of, names, show
from daejax.symbolic.flat import Equation, InitialSpec
from daejax.symbolic.lower import EquationSystem

_DEFAULT_SELECTION = 3.0  # StateSelect.default


class _Start(NamedTuple):
    """A start that is not fixed. Of several, the one with the lowest `rank` is preferred."""

    rank: tuple[bool, float, float]
    name: str
    value: Expr

    @property
    def is_written(self) -> bool:
        return not self.rank[0]


class Starts:
    """What a model says about its first state.

    Args:
        start: The caller's initial state, if any.

    Attributes:
        fixed: The values that must hold, by variable or derivative, each with its place.
        equations, variables: What the model must gain. An initial equation that is more than a
            value gets a variable `initial[k]` for its residual, and a parameter that is still open
            becomes a variable that never changes.
    """

    def __init__(self, sections: Sections, start: InitialSpec | None) -> None:
        self._start, self._parameters = start, sections.parameters
        self._applies = start is None or (
            start.kind in ("known", "first_step") and isinstance(start.mean, tuple)
        )
        self.fixed: dict[str, tuple[Expr, Node]] = {}
        self.equations: list[Equation] = []
        self.variables: list[str] = []
        self._loose: list[_Start] = []
        declared, inputs = self._parameters.declared, set(sections.inputs)
        self._symbols = {
            name: symbol
            for name, symbol in sections.variables.items()
            if symbol.kind == "Real" and name not in inputs
        }
        for name in filter(self._parameters.is_open, list(declared)):
            if declared[name].kind != "Real" or not self._applies:
                declared[name].node.refuse(
                    "fixed = false on a parameter that is not Real, or with this initial=",
                    f"Give {name!r} a value or a Param in params.",
                )
            self._symbols[name] = declared[name]
            self.variables.append(name)
            self.equations.append(Equation(Call("der", name), 0.0, declared[name].node.place))
        for name in self._symbols:
            self._read_attributes(name)
        for each in sections.initial if self._applies else ():
            self._require(each)

    def _read_attributes(self, name: str) -> None:
        symbol, freeze = self._symbols[name], self._parameters.freeze
        binding = symbol.binding("start")
        value = binding.scalar() if binding else 0.0
        if self._applies and freeze(symbol.attribute("fixed") or 0.0, symbol.node):
            self._require(Written(name, value, (symbol.binding("fixed") or symbol).node))
            rank = False, -1.0, 0.0
        else:
            selection = freeze(symbol.attribute("stateSelect") or _DEFAULT_SELECTION, symbol.node)
            rank = binding is None, binding.level if binding else math.inf, -selection
        if self._parameters.is_constant(value):
            self._loose.append(_Start(rank, name, value))

    def _require(self, each: Written) -> None:
        parameters = self._parameters
        for side, value in (each.left, each.right), (each.right, each.left):
            name = show(side)
            is_new = derivative_of(name)[0] in self._symbols and name not in self.fixed
            if is_new and parameters.is_constant(value):
                self.fixed[name] = value, each.node
                return
        residual = operation("+", each.left, operation("neg", each.right))
        if parameters.is_constant(residual) and any(map(parameters.is_free, names(residual))):
            return  # It was to find a parameter that the caller has given.
        name = f"initial[{sum(n.startswith('initial[') for n in self.variables) + 1}]"
        self.variables.append(name)
        self.equations.append(Equation(name, residual, each.node.place))
        self.fixed[name] = 0.0, each.node

    def model(self, build: Callable[[InitialSpec, bool], Model]) -> Model:
        """The model with its start.

        Args:
            build: Makes the model for a start. Its second argument says whether that is the last.

        Raises:
            ModelError: If fixed values contradict each other.
        """
        start = self._start or InitialSpec()
        must_solve = self.fixed or self.variables
        if not (must_solve or any(each.is_written for each in self._loose)):
            return build(start, True)
        # A variable with a guess stays in the equations, even if nothing depends on it.
        named = {derivative_of(name)[0] for name in (*self.fixed, *start.variables())}
        held = named.intersection([*self._symbols, *self.variables])
        probe = build(InitialSpec(guess=_table(dict.fromkeys(held, 0.0))), False)
        assert isinstance(probe.system, EquationSystem)
        reduced = probe.system.reduced
        best: dict[str, _Start] = {}
        for each in sorted(self._loose, key=lambda each: each.rank):
            if each.name in probe.variables:
                best.setdefault(reduced.aliases.get(each.name, (1.0, each.name))[1], each)
        targets = reduced.differentiated.difference(self.variables)
        states = [each for target, each in best.items() if target in targets]
        has_start = self._applies and (must_solve or any(each.is_written for each in states))
        # A search for the likeliest state does better without a guess, unless it needs a branch.
        has_branch = any(each.value != 0 for each in set(best.values()) - set(states))
        if probe.nonlinear is not None and (has_start or has_branch or start.kind != "estimated"):
            start = _with_guesses(start, best, reduced.aliases)
        if not has_start:
            return build(start, True)
        start = start if self._start else replace(start, kind="known")
        solved, repeated = self._solved(start, states, probe)
        try:
            return build(solved if repeated else _projected(solved, start, probe), True)
        except ModelError as error:
            for name in repeated:
                if repr(name) in str(error):
                    self.fixed[name][1].fail(str(error))
            raise

    def _solved(
        self, start: InitialSpec, states: list[_Start], probe: Model
    ) -> tuple[InitialSpec, list[str]]:
        """The start with a value for every state, and the fixed ones that follow from others."""
        position, free = {name: i for i, name in enumerate(probe.variables)}, FreeStates(probe)

        def condition(name: str) -> Condition:
            variable, order = derivative_of(name)
            return Condition(name, position[variable], order)

        assert isinstance(start.mean, tuple)
        given = dict(start.mean)
        named = [name for name in given if derivative_of(name)[0] in position]
        if sum(free.take(condition(name)) for name in named) < len(given) and not start.solve:
            # The caller's values are tied to each other or name an input, so they jump.
            own = {e.name: e.value for e in states if e.name in state_carriers(probe)}
            return replace(start, mean=_table(own | given)), []
        mean, repeated = dict(given), []
        for name, (value, _) in self.fixed.items():
            if free.take(condition(name)):
                mean[name] = value
            elif name not in given and given.keys().isdisjoint(free.sources(condition(name))):
                mean[name] = value
                repeated.append(name)
        uncertain = set(start.variables())
        for each in sorted(states, key=lambda each: each.name not in uncertain):
            if free.take(condition(each.name)):
                mean[each.name] = each.value
        for name in self.variables:
            if name in self._symbols and free.take(condition(name)):
                self._symbols[name].node.fail(
                    f"{name!r} has fixed = false, but no initial equation determines it. Add one, "
                    "or give it a value or a Param in params."
                )
        return replace(start, mean=_table(mean), solve=True), repeated


def _with_guesses(
    start: InitialSpec, best: dict[str, _Start], aliases: dict[str, tuple[float, str]]
) -> InitialSpec:
    if not isinstance(start.guess, tuple) or start.kind == "diffuse":
        return start
    taken = {aliases.get(name, (1.0, name))[1] for name, _ in start.guess}
    own = {e.name: e.value for target, e in best.items() if target not in taken and e.value != 0}
    return replace(start, guess=_table(own | dict(start.guess)))


def _projected(solved: InitialSpec, given: InitialSpec, probe: Model) -> InitialSpec:
    """The same start as a plain mean, if it names the states and these are tied to nothing."""
    assert isinstance(probe.system, EquationSystem) and isinstance(solved.mean, tuple)
    carriers, mean = state_carriers(probe), {}
    for name, value in solved.mean:
        scale, target = probe.system.reduced.aliases.get(name, (1.0, name))
        mean[target] = operation("/", value, scale)
    is_plain = len(mean) == len(solved.mean) and {*mean, *given.variables()} <= set(carriers)
    if given.solve or not is_plain or sum(probe.structure.carries_state) > probe.structure.n_states:
        return solved
    return replace(solved, mean=_table(mean), solve=False)


def _table(values: dict[str, Expr]) -> tuple[tuple[str, Expr], ...]:
    return tuple(sorted(values.items(), key=lambda pair: pair[0]))
