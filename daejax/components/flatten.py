"""A tree of components to one flat model, in which each name carries the path to its owner."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from daejax.components.ports import Domain
from daejax.errors import ModelError, listing, suggestion
from daejax.frontends.text import CONSTANTS, undeclared, with_constants
from daejax.symbolic import limits
from daejax.symbolic.coefficients import subscripted
from daejax.symbolic.connections import End, connect
from daejax.symbolic.expressions import TIME, Expr, rename, resolve, substitute
from daejax.symbolic.flat import Equation, FlatModel, InitialSpec, Noise, Output


@dataclass(eq=False, repr=False)
class Block:
    """What a component holds, once its arguments are checked and its text is parsed."""

    equations: tuple[Equation, ...]
    ports: Mapping[str, Domain]
    params: Mapping[str, Any]
    bindings: Mapping[str, Expr]
    """The parameters that stand for an expression in the names of the enclosing component."""
    noises: tuple[Noise, ...]
    parts: Mapping[str, "Block"]
    connections: tuple[tuple[Domain, tuple[str, ...]], ...]


def flatten(
    root: Block,
    params: dict[str, Any],
    inputs: tuple[str, ...],
    noises: tuple[Noise, ...],
    outputs: tuple[Output, ...],
    start: InitialSpec,
) -> tuple[FlatModel, dict[str, Any], set[str]]:
    """The flat model, its parameters, and the variables that are potentials of ports."""
    if root.ports:
        raise ModelError(
            f"The component's own ports, {listing(root.ports)}, are unconnected. Make it a part of "
            "a Component that connects them, and take the model of that."
        )
    tree = _Tree(replaced=params)
    tree.add(root, "")
    definitions = resolve(tree.bindings)
    values = tree.params | params
    noises = (*tree.noises, *noises)
    declared = {*values, *definitions, *inputs, *(noise.name for noise in noises)}
    variables = undeclared(tree.owned, declared, values)
    tree.require_members({*variables, *declared}, values)
    tree.require_balance(variables)

    flat = FlatModel(tuple(tree.equations), variables, inputs, noises, outputs, start)
    flat = with_constants(flat.map(lambda expr: substitute(expr, definitions)), values)
    return flat, values, tree.potentials


class _Tree:
    """Gathers what the components declare."""

    def __init__(self, replaced: Container[str]) -> None:
        self.replaced = replaced
        """The names that are given a value from outside, in place of any binding."""
        self.equations: list[Equation] = []
        self.params: dict[str, Any] = {}
        self.bindings: dict[str, Expr] = {}
        self.noises: list[Noise] = []
        self.potentials: set[str] = set()
        self.owned: list[str] = []
        """The names that a component mentions as its own. The undeclared ones are variables."""
        self.borrowed: dict[str, str] = {}
        """The dotted names that a component mentions, each with the first place where it does."""
        self.leaves: dict[str, Block] = {}
        """The parts that have no parts, by their full names."""
        self.size = 0

    def add(self, block: Block, path: str) -> None:
        """Add a component whose names start with `path`, and its parts."""
        self.size += 1
        limits.require_model_size(self.size, "parts")
        limits.require_model_size(len(self.equations), "equations")
        depth = path.count(".")
        limits.require(depth, limits.NESTING, "levels of parts within parts", "Nest them less.")
        for name, domain in block.ports.items():
            self.owned += [f"{path}{name}.{domain.potential}", f"{path}{name}.{domain.flow}"]
            self.potentials.add(self.owned[-2])
        self.params |= {path + name: value for name, value in block.params.items()}

        for equation in block.equations:
            origin = f"{equation.origin} of {path[:-1]!r}" if path else equation.origin
            left, right = (
                self._qualify(s, block, path, origin) for s in (equation.left, equation.right)
            )
            self.equations.append(Equation(left, right, origin))
        for noise in block.noises:
            place = f"the spectrum of {path + noise.name!r}"
            shaped = noise.map(lambda expr, place=place: self._qualify(expr, block, path, place))
            self.noises.append(replace(shaped, name=path + noise.name))
        self.equations += connect(
            [_end(path, port, domain) for port in group] for domain, group in block.connections
        )

        for name, part in block.parts.items():
            self.add(part, f"{path}{name}.")
            self._bind(part, f"{path}{name}.", block, path)
        if not path:
            self._bind(block, "", block, "")
        elif not block.parts:
            self.leaves[path[:-1]] = block

    def _bind(self, part: Block, path: str, outer: Block, outer_path: str) -> None:
        for name, expr in part.bindings.items():
            if path + name in self.replaced:
                continue
            meaning = self._qualify(expr, outer, outer_path, f"the value of {path + name!r}")
            if meaning != path + name or path:  # The root may pass an input on under its name.
                self.bindings[path + name] = meaning

    def _qualify(self, expr: Expr, block: Block, path: str, place: str) -> Expr:
        """An expression in the names of `block`, with its path put before each."""

        def full(name: str) -> Expr:
            if name == TIME:
                return name
            if name in CONSTANTS and name not in block.params and name not in block.bindings:
                return CONSTANTS[name] if path else name
            if "." in name:
                self.borrowed.setdefault(path + name, place)
            else:
                self.owned.append(path + name)
            return path + name

        return rename(expr, full)

    def require_members(self, known: set[str], params: Mapping[str, Any]) -> None:
        """Raise if a component refers to something in a part or a port that is not there."""
        for name, place in self.borrowed.items():
            if name not in known and subscripted(name)[0] not in params:
                owner = name.rpartition(".")[0] + "."
                members = sorted(each for each in known if each.startswith(owner))
                raise ModelError(
                    f"In {place}: there is no {name!r}.{suggestion(name, members or sorted(known))}"
                    + (f" {owner[:-1]!r} has {listing(members)}." if members else "")
                )

    def require_balance(self, variables: Sequence[str]) -> None:
        """Raise if one part accounts for the equations that the model lacks or has to spare."""
        if not (excess := len(self.equations) - len(variables)):
            return
        for part, block in self.leaves.items():
            own = [name[len(part) + 1 :] for name in variables if name.startswith(f"{part}.")]
            if len(block.equations) - excess == (needed := len(own) - len(block.ports)):
                remedy = "Remove one" if excess > 0 else "Add one, or declare a name in its params"
                raise ModelError(
                    f"The part {part!r} has {len(block.equations)} equations and needs {needed}: "
                    f"one for each of its variables, {listing(own)}, less one for each port. "
                    f"{remedy}."
                )


def _end(path: str, port: str, domain: Domain) -> End:
    name = path + port
    return End(name, (f"{name}.{domain.potential}",), (f"{name}.{domain.flow}",), "." not in port)
