"""The package as a whole: what it exports, what it loads, and which way its imports point."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jaxtyping
import numpy as np
import pytest

import daejax as dj
from daejax.cli.arguments import parser
from daejax.numerics.pencil.balance import balance

PACKAGE = Path(dj.__file__).parent
FIXTURES = Path(__file__).parent / "fixtures"
# For each folder, those of its parts that have a rank. A part imports from earlier ones only.
RANKS = {
    "daejax": """errors files failure numerics data readers model symbolic frontends components
        engines inference fitting report cli __init__ __main__""",
    "daejax.numerics": "pencil discretize kalman integrate optimize",
    "daejax.readers": "columns formats",
    "daejax.model": "systems reduction",
    "daejax.engines": "linear nonlinear spectral",
    "daejax.frontends": "modelica",
    "daejax.report": "plots",
}


def public_members():
    """Each public name with its signature, or with `None` if it takes no arguments."""
    for name in dj.__all__:
        value = getattr(dj, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{part}", None) for part in value.__all__)
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield f"{name}({value.__base__.__name__})", None
        else:
            yield name, inspect.signature(value.__init__ if inspect.isclass(value) else value)
            for member, entry in vars(value).items() if inspect.isclass(value) else ():
                if not member.startswith("_") and isinstance(entry, property):
                    yield f"{name}.{member}", None
                elif not member.startswith("_") and callable(getattr(value, member)):
                    yield f"{name}.{member}", inspect.signature(getattr(value, member))


@pytest.mark.parametrize("fixture", ["interface.txt", "interface-0.2.txt"])
def test_the_released_interface_is_still_served(fixture):
    """A line of the fixture may gain optional arguments at its ends, and may lose nothing."""
    members = dict(public_members())
    for line in (FIXTURES / fixture).read_text().splitlines():
        if line in members:
            continue
        name = line.partition("(")[0]
        now = [each.replace(annotation=each.empty) for each in members[name].parameters.values()]
        kept = [each for each in now if re.search(rf"[( *]{each.name}[=,)]", line)]
        assert f"{name}{inspect.Signature(kept)}" == line
        assert all(each.default is not each.empty for each in now if each not in kept), line
        positional = [each for each in kept if each.kind <= each.POSITIONAL_OR_KEYWORD]
        assert now[: len(positional)] == positional, line


def flags_by_command():
    [commands] = (each for each in parser()._actions if isinstance(each.choices, dict))
    return {
        name: [flag for action in command._actions for flag in action.option_strings]
        for name, command in commands.choices.items()
    }


def test_the_released_commands_and_flags_are_still_served():
    """Each line of the fixture is a command, followed by its flags."""
    served = flags_by_command()
    for command, *flags in map(str.split, (FIXTURES / "commands-0.2.txt").read_text().splitlines()):
        assert set(flags) <= set(served[command])


def test_importing_loads_no_extra_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import daejax
assert {name: jax.config.values[name] for name in before} == before
extras = set("pandas matplotlib pymoca diffrax optimistix control openpyxl pyarrow".split())
assert not extras & set(sys.modules), extras & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


def imports(node, within=()):
    """Each imported name, with the kinds of definition that its statement stands in."""
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0, f"line {node.lineno} has a relative import"
        yield from ((f"{node.module}.{each.name}", within) for each in node.names)
    elif isinstance(node, ast.Import):
        yield from ((each.name, within) for each in node.names)
    elif isinstance(node, ast.ClassDef | ast.FunctionDef):
        within += (type(node),)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, within)


@pytest.fixture(scope="module")
def imported():
    """The imports of each module of the package."""
    return {
        module_name(path): list(imports(ast.parse(path.read_text(encoding="utf-8"))))
        for path in PACKAGE.rglob("*.py")
    }


def test_every_folder_has_a_rank():
    for path in PACKAGE.glob("*/**/__init__.py"):
        parent, _, folder = module_name(path.parent).rpartition(".")
        assert folder in RANKS[parent].split()


@pytest.mark.parametrize("folder", RANKS)
def test_imports_point_one_way(imported, folder):
    """Only a convenience method may import a later part, in its body."""
    order = RANKS[folder].split()

    def rank(name):
        part = name.removeprefix(f"{folder}.").partition(".")[0]
        return order.index(part) if name.startswith(f"{folder}.") and part in order else None

    for module, names in imported.items():
        for name, within in names:
            if None not in (rank(module), rank(name)) and within != (ast.ClassDef, ast.FunctionDef):
                assert rank(name) <= rank(module), f"{module} imports {name}"


def test_modules_import_each_other_in_no_circle(imported):
    def home(name):
        candidates = name, f"{name}.__init__", name.rpartition(".")[0]
        return next((each for each in candidates if each in imported), f"{candidates[2]}.__init__")

    graph = {
        module: {home(name) for name, within in names if ast.FunctionDef not in within}
        for module, names in imported.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(imported)


def test_nothing_private_is_imported(imported):
    for module, names in imported.items():
        for name, _ in names:
            assert not re.search(r"\._(?!_)", name), f"{module} imports {name}"


def test_the_shapes_in_annotations_are_enforced():
    with pytest.raises(jaxtyping.TypeCheckError, match="parameter 'F'"):
        balance(np.eye(2), np.eye(3), np.eye(2))


def test_the_version_is_that_of_the_project():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    assert dj.__version__ == project["version"]
