"""A model from Modelica files.

The modules, in the order in which a model passes through them:

    libraries    the files of packages, each cut into classes by `outline`
    syntax       the parse tree of a class, from pymoca
    classes      name look-up, with what `standard_library` knows
    instances    the tree of components, with `modifiers` merged and `parameters` valued
    sections     their equations and connections
    scope        expressions of an `owner` as `values`, with `builtins` and `functions` inlined
    simplify     constants put in, and nonlinear variables that feed nothing left out
    starts       start values and initial equations as the initial state
    loops        the algebraic loops that are refused
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from daejax.errors import ModelError, listing, suggestion
from daejax.files import FilePath
from daejax.frontends.build import build
from daejax.frontends.declarations import read_noises, read_outputs, read_params, read_start
from daejax.frontends.modelica import simplify
from daejax.frontends.modelica.classes import Class
from daejax.frontends.modelica.instances import Instance, Tree
from daejax.frontends.modelica.libraries import Folder, search_path
from daejax.frontends.modelica.loops import check_loops
from daejax.frontends.modelica.modifiers import Modifier
from daejax.frontends.modelica.outline import Outline, read_outline
from daejax.frontends.modelica.sections import Sections
from daejax.frontends.modelica.starts import Starts
from daejax.frontends.modelica.values import folded
from daejax.frontends.source_text import read_text
from daejax.frontends.text import with_constants
from daejax.model.model import Model
from daejax.symbolic import limits
from daejax.symbolic.coefficients import subscripted
from daejax.symbolic.expressions import TIME, derivative_of, names
from daejax.symbolic.flat import FlatModel, InitialSpec, Noise, Output, located


def from_modelica(
    path: FilePath,
    name: str,
    *,
    libraries: Sequence[FilePath] = (),
    params: Mapping[str, Any] | None = None,
    noise: Any = (),
    outputs: Any,
    output_std: Any = None,
    initial: Any = None,
) -> Model:
    """`Model.from_modelica`, which describes the arguments."""
    given, noises = read_params(params or {}), read_noises(noise)
    measured = read_outputs(outputs, output_std)
    start = None if initial is None else read_start(initial)
    folders = search_path(libraries)
    with located(path):
        try:
            cls = _find_model(_open(path, folders), str(name))
            sections = Sections(Instance(Tree(given), cls, Modifier(), frozenset({"exposed"})))
            starts = Starts(sections, start)
            flat = _flatten(sections, starts, noises, measured, start or InitialSpec())
            return starts.model(lambda s, last: _build(replace(flat, start=s), sections, last))
        except RecursionError:
            raise ModelError(
                "The model is nested too deeply, or a class or constant is defined by itself."
            ) from None


def _open(path: FilePath, folders: list[Folder]) -> list[Class]:
    """The classes of a file, or the package in a folder, each in the package that it is within."""
    folder = None
    if isinstance(path, str | os.PathLike) and os.path.basename(path) == "package.mo":
        path = Path(path).parent if os.path.isfile(path) else path
    if isinstance(path, str | os.PathLike) and os.path.isdir(path):
        if not (folder := Folder(Path(path))).is_package:
            inside = f" Its packages and files are {listing(folder.entries)}." * bool(
                folder.entries
            )
            raise ModelError(f"This folder has no package.mo. Name a package or a file.{inside}")
        within, package = folder.package()
        outlines = [package]
    else:
        within, file = read_outline(read_text(path, limits.MODELICA_CHARACTERS))
        outlines = file.classes
    first: dict[str, Outline] = {}
    for outline in outlines:
        if first.setdefault(outline.name, outline) is not outline:
            outline.fail(f"{outline.name!r} is declared twice. Rename one.")
    scope = Class(Outline("", ""), None, folders)
    for word in filter(None, within.split(".")):
        # The folders above the one that the user named are not read, so this may be missing.
        scope = scope.within(word)
    return [scope.add(outline, folder) for outline in outlines]


def _find_model(classes: list[Class], name: str) -> Class:
    """The class with this dotted name, from which the packages around `classes` may be left out."""
    if classes and classes[0].outline.file:
        return _find_in_folder(classes[0], name)
    for cls in classes:
        for prefix in (cls.full_name, cls.name):
            if f"{name}.".startswith(f"{prefix}."):
                found, missing = _follow(cls, name.removeprefix(prefix))
                if not missing and _is_model(found.outline):
                    return found
    models = list(_models(cls.outline for cls in classes))
    inner = [path for path in models if path.endswith(f".{name}")]
    hint = f" Did you mean {inner[0]!r}?" if inner else suggestion(name, models)
    raise ModelError(f"There is no model {name!r}.{hint} The models are {listing(models)}.")


def _find_in_folder(package: Class, name: str) -> Class:
    """The same for a package with a folder, which is too large to list and may be left out too."""
    prefixes = (f"{each}." for each in (package.full_name, package.name))
    prefix = next(filter(f"{name}.".startswith, prefixes), "")
    found, missing = _follow(package, name[len(prefix) :])
    if not missing and _is_model(found.outline):
        return found
    reason = f"has no {missing!r}" if missing else f"is a {'partial ' * found.partial}{found.kind}"
    raise ModelError(
        f"There is no model {name!r}: {found.full_name!r} {reason}."
        f"{suggestion(missing, found.class_names)} Its classes are {listing(found.class_names)}."
    )


def _follow(cls: Class, path: str) -> tuple[Class, str]:
    """The last class along a dotted path, and the word that leads no further, if there is one."""
    for word in filter(None, path.split(".")):
        if (inner := cls.local_class(word)) is None:
            return cls, word
        cls = inner
    return cls, ""


def _is_model(outline: Outline) -> bool:
    return outline.kind in ("model", "block", "class") and "partial" not in outline.prefixes


def _models(outlines: Iterable[Outline]) -> Iterator[str]:
    for outline in outlines:
        if _is_model(outline):
            yield outline.name
        elif outline.kind == "package":
            yield from (f"{outline.name}.{inner}" for inner in _models(outline.classes))


def _flatten(
    sections: Sections,
    starts: Starts,
    noises: tuple[Noise, ...],
    outputs: tuple[Output, ...],
    start: InitialSpec,
) -> FlatModel:
    inputs, disturbances = sections.inputs, [noise.name for noise in noises]
    for name in disturbances:
        if name not in inputs:
            raise ModelError(
                f"noise names {name!r}, which is not an input of the model."
                f"{suggestion(name, inputs)} The inputs are {listing(inputs)}."
            )
    unknown = dict.fromkeys(n for n in (*sections.variables, *starts.variables) if n not in inputs)
    varying = {*unknown, *inputs, TIME}
    equations = [*sections.equations, *starts.equations]
    # Derived parameters are put in first, since one may stand for an open parameter, which varies.
    definitions, _ = sections.parameters.split(n for each in equations for n in each.names())
    equations = [each.map(lambda side: folded(side, definitions)) for each in equations]
    zeros = sections.parameters.freeze_zeros(simplify.factors_of_variables(equations, varying))
    equations = [each.map(lambda side: folded(side, zeros)) for each in equations]
    equations = simplify.without_discrete_unknowns(equations, sections.variables, inputs)
    equations = simplify.with_constants_in_terms(equations, unknown, varying)

    guessed = [name for name, _ in start.guess] if isinstance(start.guess, tuple) else []
    named = *starts.fixed, *start.variables(), *guessed
    needed = {derivative_of(name)[0] for name in named}
    needed |= set(names(*(each for output in outputs for each in (output.value, output.std))))
    optional = {n for n, each in sections.variables.items() if each.node.file and n in unknown}
    equations, dropped = simplify.without_nonlinear_reports(equations, optional - needed, varying)
    return FlatModel(
        tuple(equations),
        tuple(name for name in unknown if name not in dropped),
        tuple(name for name in inputs if name not in disturbances),
        noises,
        outputs,
        start,
    )


def _build(flat: FlatModel, sections: Sections, every_parameter_used: bool) -> Model:
    definitions, params = sections.parameters.split(name for _, name in flat.mentions())
    flat = with_constants(flat.map(lambda expr: folded(expr, definitions)), params)
    used = {each for _, name in flat.mentions() for each in (name, subscripted(name)[0])}
    declared, given = sections.parameters.declared, sections.parameters.given
    params = {n: v for n, v in params.items() if n in used or (every_parameter_used and n in given)}
    for name in params:
        if not (name in used or name in declared or name in flat.signals):
            raise ModelError(
                f"params names {name!r}, which is not in the model.{suggestion(name, declared)} "
                f"Its parameters are {listing(declared)}."
            )
    model = build(flat, params, sections.potentials)
    check_loops(model, sections)
    return model
