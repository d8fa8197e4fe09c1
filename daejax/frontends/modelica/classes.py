"""Modelica classes, and how a name finds one. A class is parsed when it is first used."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn, TypeAlias

from daejax.errors import listing, suggestion
from daejax.frontends.modelica import standard_library
from daejax.frontends.modelica.libraries import Folder
from daejax.frontends.modelica.outline import Outline, read_outline
from daejax.frontends.modelica.syntax import Node, parse

SCALARS = ("Real", "Integer", "Boolean", "String")
_INTERFACE = {"parameter", "input", "output"}
_BUILT_IN = """
type StateSelect = enumeration(never, avoid, default, prefer, always);
type AssertionLevel = enumeration(warning, error);"""


@dataclass(frozen=True)
class Declaration:
    """One component of a class. `element` holds its constraining clause, if it has one."""

    name: str
    node: Node
    element: Node
    type_name: Node
    prefixes: frozenset[str]
    dimensions: list[Node]
    owner: "Class"


@dataclass(frozen=True)
class Base:
    """An `extends` clause, or the right side of a short class definition."""

    node: Node
    target: "Class | str"
    modification: list[Node]


Found: TypeAlias = "Class | Declaration | float | str"
"""What a name stands for. A number is a literal of an enumeration, or a known constant. Text is
the full name of something that no file defines: a built-in type or function, or a mistake."""


class Class:
    """A class definition. With no parent it is the top level, which holds the libraries.

    Args:
        folders: Hold further classes of this package, or the libraries.
    """

    def __init__(
        self, outline: Outline, parent: "Class | None" = None, folders: Sequence[Folder] = ()
    ) -> None:
        self.outline, self.parent, self._folders = outline, parent, folders
        self.name, self.kind = outline.name, outline.kind
        self.partial = "partial" in outline.prefixes
        self.full_name = f"{parent.full_name}.{self.name}".lstrip(".") if parent else ""
        self.top: Class = parent.top if parent else self
        self._classes: dict[str, Class | None] = {}
        self._finding_bases = False
        self.is_missing = False
        """Whether it stands in for a package that a file is `within`, which was not found."""

    @cached_property
    def node(self) -> Node:
        """The `class_specifier`."""
        return parse(self.outline).one("class_specifier")

    @property
    def prefixes(self) -> frozenset[str]:
        """The prefixes in a short definition, such as `connector RealInput = input Real`."""
        nodes = self.node.all("base_prefix", "type_prefix")
        return frozenset(word for node in nodes for word in node.words)

    @cached_property
    def literals(self) -> list[str]:
        """The names in an enumeration."""
        return [node.words[0] for node in self.node.all("enum_list", "enumeration_literal")]

    @cached_property
    def composition(self) -> list[Node]:
        """The node that holds its equations and algorithms. A short definition has none."""
        if (equations := standard_library.EQUATIONS.get(self.full_name)) is None:
            return self.node.all("composition")
        text = "\n" * (self.outline.line - 1) + f"block B equation {' '.join(equations.split())}"
        outline = read_outline(f"{text} end B;", self.outline.file)[1].classes[0]
        return parse(outline).all("class_specifier", "composition")

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        """The components that are declared here, in their order."""
        found: dict[str, Declaration] = {}
        for each in self._declarations() if self.parent else ():
            if found.setdefault(each.name, each) is not each or each.name in self._outlines:
                each.node.fail(f"{each.name!r} is declared twice. Rename one.")
        if self.full_name in standard_library.EQUATIONS:
            found.pop("tableID", None)
            return {name: each for name, each in found.items() if each.prefixes & _INTERFACE}
        return found

    def _declarations(self) -> Iterator[Declaration]:
        access = "public"
        for child in (child for node in self.node.all("composition") for child in node.children):
            if isinstance(child, str):
                access = child
                continue
            for element in (each for node in child.all("element") for each in node.nodes):
                for clause in element.all("component_clause"):
                    prefixes = frozenset([access, *element.words, *clause.one("type_prefix").words])
                    for node in clause.all("component_list", "component_declaration"):
                        sizes = node.all("declaration", "array_subscripts", "subscript")
                        sizes += clause.all("array_subscripts", "subscript")
                        name, kind = node.one("declaration").words[0], clause.one("type_specifier")
                        yield Declaration(name, node, element, kind, prefixes, sizes, self)

    @cached_property
    def _outlines(self) -> dict[str, Outline]:
        found: dict[str, Outline] = {}
        for each in self.outline.classes:
            if found.setdefault(each.name, each) is not each:
                each.fail(f"{each.name!r} is declared twice. Rename one.")
            for word in each.prefixes & {"inner", "outer", "redeclare"}:
                each.fail(f"daejax does not support {word!r} on a class.")
        return found

    def _clauses(self, rule: str) -> list[Node]:
        return self.node.all("composition", "element_list", "element", rule) if self.parent else []

    @cached_property
    def bases(self) -> list[Base]:
        if self.parent is None or self.literals:
            return []
        for word in ("enumeration", "der", "extends"):
            if word in self.node.words:
                self.node.refuse(f"a class that is defined with {word!r} in this way")
        # The name of a base class is not looked up among inherited ones.
        self._finding_bases = True
        try:
            nodes = [self.node] if self.outline.is_short else self._clauses("extends_clause")
            return [
                Base(n, self.find_class(n.one("component_reference")), n.all("class_modification"))
                for n in nodes
            ]
        finally:
            self._finding_bases = False

    def ancestors(self) -> Iterator["Class"]:
        """Its base classes and theirs, with itself last."""
        for base in () if self._finding_bases else self.bases:
            yield from base.target.ancestors() if isinstance(base.target, Class) else ()
        yield self

    @cached_property
    def components(self) -> dict[str, Declaration]:
        """The components that are declared here or inherited."""
        return {name: d for each in self.ancestors() for name, d in each.declarations.items()}

    @property
    def class_names(self) -> list[str]:
        entries = (name for folder in self._folders for name in folder.entries)
        return list(dict.fromkeys([*self._outlines, *entries]))

    def add(self, outline: Outline, folder: Folder | None = None) -> "Class":
        """Make a class a member, in place of any other of its name."""
        self._classes[outline.name] = added = Class(outline, self, [folder] if folder else ())
        return added

    def within(self, name: str) -> "Class":
        """The package of this name in this one. An empty one stands in if it is not found."""
        if (package := self.local_class(name)) is None:
            package = self.add(read_outline(f"package {name} end {name};")[1].classes[0])
            package.is_missing = True
        return package

    def local_class(self, name: str) -> "Class | None":
        """The class of this name that is defined here, or in a folder of this package."""
        if name not in self._classes:
            self._classes[name] = None
            if name in self._outlines:
                return self.add(self._outlines[name])
            for folder in self._folders:
                if folder.is_package and self.parent is None:  # A library itself was named.
                    if (package := folder.package()[1]).name == name:
                        return self.add(package, folder)
                elif name in folder.entries:
                    return self.add(*folder.open(name))
        return self._classes[name]

    def element(self, name: str) -> "Class | Declaration | None":
        """The class or component of this name that is declared here or inherited."""
        if own := self.local_class(name) or self.declarations.get(name):
            return own
        for each in self.ancestors():
            if inherited := each.local_class(name) or each.declarations.get(name):
                if isinstance(inherited, Class) and self.kind == "package" and self._is_modified():
                    self.outline.fail("daejax does not support classes of a modified package.")
                return inherited
        return None

    def _is_modified(self) -> bool:
        return any(base.modification for each in self.ancestors() for base in each.bases)

    def find_class(self, name: Node) -> "Class | str":
        """The class that a dotted name means here, or the name of a built-in type."""
        found = self.find(name.text, name)
        if not isinstance(found, Class | str):
            name.fail(f"{name.text!r} is a component, where a class is expected.")
        if isinstance(found, Class) or found in (*SCALARS, "ExternalObject"):
            return found
        if text := standard_library.stand_in(found):
            return Class(read_outline(text, found)[1].classes[0], self.top)
        self.fail_to_find(found, name)

    def fail_to_find(self, name: str, place: Node) -> NoReturn:
        """Raise for a name that `find` gave back as text."""
        first, scope, known, missing = name.partition(".")[0], self, [*SCALARS], ""
        while scope is not None:
            missing = missing or scope.full_name * scope.is_missing
            known, scope = [*known, *scope.declarations, *scope.class_names], scope.parent
        hint = "" if first == "Modelica" else suggestion(first, known)
        remedy = standard_library.how_to_get(name) if "." in name else "Declare it."
        if missing:
            remedy = f"The file is within {missing!r}. {standard_library.how_to_get(missing)}"
        place.fail(f"{name!r} is not declared.{hint} {remedy}")

    def find(self, name: str, place: Node) -> Found:
        """Look a dotted name up from this class outwards."""
        first, *rest = name.split(".")
        return descend(self.find_first(first, place)[0] if first else self.top, rest, place)

    def find_first(self, word: str, place: Node) -> tuple[Found, "Class"]:
        """What the first word of a name means, and the class that it was found in."""
        scope: Class | None = self
        guess = word
        while scope is not None:
            if found := scope.element(word):
                return found, scope
            for alias, path in sorted(scope._imports, key=lambda each: each[0] == "*"):
                if alias not in (word, "*"):
                    continue
                package = descend(self.top, path if alias == "*" else path[:-1], place)
                if alias == word or (isinstance(package, Class) and package.element(word)):
                    found = descend(package, [word if alias == "*" else path[-1]], place)
                    return found, package if isinstance(package, Class) else self.top
                if isinstance(package, str) and word not in ("Modelica", *SCALARS):
                    guess = f"{package}.{word}"
            scope = scope.parent
        if word in ("StateSelect", "AssertionLevel"):
            built_in = {each.name: each for each in read_outline(_BUILT_IN, word)[1].classes}
            return self.top.add(built_in[word]), self.top
        return standard_library.CONSTANTS.get(guess, guess), self.top

    @cached_property
    def _imports(self) -> list[tuple[str, list[str]]]:
        """The name that each import brings in, `*` for all, and the path that it stands for."""
        imports = []
        for clause in self._clauses("import_clause"):
            path = clause.one("component_reference").text.strip(".").split(".")
            if listed := clause.all("import_list"):
                imports += [(name, [*path, name]) for name in listed[0].text.split(",")]
            elif "=" in clause.words:
                imports.append((clause.words[1], path))
            else:
                imports.append(("*" if ".*" in clause.words else path[-1], path))
        return imports


def descend(found: Found, path: Sequence[str], place: Node) -> Found:
    """What these further words of a dotted name lead to."""
    for word in path:
        if not isinstance(found, Class | str):
            place.fail(f"There is no class before {word!r}.")
        name = f"{found if isinstance(found, str) else found.full_name}.{word}".lstrip(".")
        if isinstance(found, str):
            found = standard_library.CONSTANTS.get(name, name)
        elif element := found.element(word):
            found = element
        elif word in (literals := [x for c in found.ancestors() if c.parent for x in c.literals]):
            found = literals.index(word) + 1.0
        elif name in standard_library.RENAMED:
            found = descend(found.top, standard_library.RENAMED[name].split("."), place)
        elif (
            found.parent is None
            or found.is_missing
            or (found.name == "Icons" and standard_library.stand_in(name))
        ):
            found = name
        else:
            known = [*found.class_names, *found.components, *literals]
            place.fail(
                f"{found.full_name!r} has no {word!r}.{suggestion(word, known)} It has "
                f"{listing(known)}."
            )
    return found
