"""The package as a whole: what it exports, what it loads, and which way its imports point."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import daejax as dj

PACKAGE = Path(dj.__file__).parent
LAYERS = "errors arrays pencil kalman data model equations components inference fitting report cli"


def signatures():
    """Each public function, class and method, with its arguments and their defaults."""

    def line(name, function):
        parameters = inspect.signature(function).parameters.values()
        plain = [each.replace(annotation=each.empty) for each in parameters]
        return f"{name}{inspect.Signature(plain)}"

    for name in dj.__all__:
        value = getattr(dj, name)
        if inspect.ismodule(value):
            yield from (f"{name}.{part}" for part in sorted(value.__all__))
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield f"{name}({value.__base__.__name__})"
        else:
            yield line(name, value.__init__ if inspect.isclass(value) else value)
            for member, entry in vars(value).items() if inspect.isclass(value) else ():
                if not member.startswith("_") and isinstance(entry, property):
                    yield f"{name}.{member}"
                elif not member.startswith("_") and callable(getattr(value, member)):
                    yield line(f"{name}.{member}", getattr(value, member))


def test_public_names_and_signatures_are_pinned():
    """A line of the fixture may gain optional arguments, and may never lose anything."""
    pinned = (Path(__file__).parent / "fixtures" / "interface.txt").read_text().splitlines()
    assert sorted(signatures()) == sorted(pinned)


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


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from ((f"{node.module}.{each.name}", node.col_offset) for each in node.names)
        elif isinstance(node, ast.Import):
            yield from ((each.name, node.col_offset) for each in node.names)


def test_imports_point_one_way_and_never_into_private_jax():
    """A convenience method may import a later layer in its body. A module may not at its top."""
    rank = {name: position for position, name in enumerate(LAYERS.split())}
    rank["nonlinear"] = rank["inference"]
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name, indent in imports(path):
            parts = name.split(".")
            assert not (parts[0] == "jax" and any(part.startswith("_") for part in parts)), path
            if parts[0] == "daejax" and not indent and not layer.startswith("__"):
                assert rank[parts[1]] <= rank[layer], f"{path} imports {name}"
