"""Model files in TOML. Their keys are the arguments of `from_equations` or `from_modelica`."""

import inspect
import os
import re
import tomllib
from typing import Any

from daejax.errors import ModelError
from daejax.files import FilePath
from daejax.frontends.schema import dotted, read_initial, read_spectrum, read_table, require_version
from daejax.frontends.source_text import UNDECODED, read_text
from daejax.frontends.text import from_parsed
from daejax.model.model import Model
from daejax.model.systems.params import Normal, Param
from daejax.readers.frequency import read_frequency_data
from daejax.readers.time_series import read_data
from daejax.symbolic import limits
from daejax.symbolic.flat import excerpt, located
from daejax.symbolic.parsing import parse_equations

VERSION = 2
"""The newest. `docs/model-files.md` lists what it added."""

_SOURCES = ("equations", "modelica")
_OPTIONAL = ("version", "params", "inputs", "noise", "output_std", "initial", "data")
_PARAM_OPTIONS = ("lower", "upper", "prior", "per_experiment")
_DATA_OPTIONS = tuple(
    dict.fromkeys(
        name
        for reader in (read_data, read_frequency_data)
        for name in tuple(inspect.signature(reader).parameters)[1:]
    )
)
_KEY = r"""(?:[\w-]++|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+')"""
# The time and memory of tomllib grow with the square of the number of parts in a dotted key.
_DEEP_KEY = re.compile(rf"(?:^|[\n\[{{,])(?:[ \t]*+{_KEY}[ \t]*+\.){{{2 * limits.NESTING}}}")
_TOO_DEEP = "Its tables or lists are nested too deeply for a model file."
_SYNTAX_HINTS = {
    r"^\s*```": "Remove the lines with ``` around the model.",
    r"[“”„‘’]": 'Use straight quotes (") and not typographic ones.',
    r"\N{NO-BREAK SPACE}": "Replace the no-break space by a plain one.",
    r"=\s*[-+]?\d+,\d": "The decimal mark is a point.",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "A decimal point needs a digit on each side, as in 0.5.",
    r"\b(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"^\s*[^\s\"'=#]*[^\x00-\x7f]": "Put a name with letters outside ASCII in quotes.",
    r"=\s*[^\W\d]": "Put text in quotes.",
}


def load_model(path: FilePath) -> Model:
    """Read a model from a TOML file.

    Raises:
        ModelError: With the file's name, if it cannot be read or the model has a mistake.
    """
    with located(path):
        source, document = _read(path)
        arguments = {
            "params": _params(document.get("params", {})),
            "noise": _noise(document.get("noise", ())),
            "outputs": _by_name(document["outputs"]),
            "output_std": _by_name(document.get("output_std")),
            "initial": read_initial(document["initial"]) if "initial" in document else None,
        }
        if "modelica" in document:
            return _from_modelica(document, os.path.dirname(path), arguments)
        text = document["equations"]
        # Lines are numbered as in the file, where the text can be found there unescaped.
        before, found, _ = source.partition(text) if isinstance(text, str) and text else ("",) * 3
        equations = parse_equations(text, before.count("\n") + 1 if found else 1)
        return from_parsed(equations, inputs=document.get("inputs", ()), **arguments)


def _from_modelica(document: dict[str, Any], folder: str, arguments: dict[str, Any]) -> Model:
    """Paths count from the folder of the model file."""
    with located("modelica"):
        table = read_table(document["modelica"], ("path", "name"), ("libraries",))
        libraries = table.get("libraries", [])
        paths = [table["path"], *(libraries if isinstance(libraries, list) else [libraries])]
        if not all(isinstance(each, str) and "\0" not in each for each in (*paths, table["name"])):
            raise ModelError("path, name and each of libraries must be text in quotes.")
    if "inputs" in document:
        raise ModelError("A Modelica model declares its own inputs. Remove the key 'inputs'.")
    path, *libraries = (os.path.join(folder, os.path.expanduser(each)) for each in paths)
    return Model.from_modelica(path, table["name"], libraries=libraries, **arguments)


def data_options(path: FilePath) -> dict[str, Any]:
    """The `[data]` table of a model file, which holds keyword arguments of `read_data`."""
    with located(path):
        return _read(path)[1].get("data", {})


def _read(path: FilePath) -> tuple[str, dict[str, Any]]:
    source = read_text(path, limits.CHARACTERS)
    lines = source.split("\n")
    for number, line in enumerate(lines, 1):
        if UNDECODED in line.partition("#")[0]:
            raise ModelError(f"Line {number} is in an unknown encoding. Save the file as UTF-8.")
    if _DEEP_KEY.search(source):
        raise ModelError(_TOO_DEEP)
    try:
        document = tomllib.loads(source)
    except RecursionError:
        raise ModelError(_TOO_DEEP) from None
    except ValueError as error:
        raise ModelError(_syntax_message(error, lines)) from None
    _require_shallow(document)
    require_version(document.get("version", VERSION), VERSION)
    _require_keys_above_tables(document)
    if set(_SOURCES) <= document.keys():
        raise ModelError("Give either equations or modelica, not both.")
    source_key, other_key = _SOURCES[::-1] if "modelica" in document else _SOURCES
    read_table(document, (source_key, "outputs"), (other_key, *_OPTIONAL))
    for key in ("params", "data"):
        if not isinstance(document.get(key, {}), dict):
            raise ModelError(f"{key} must be a table. Start it with a line [{key}].")
    with located("[data]"):
        read_table(document.get("data", {}), optional=_DATA_OPTIONS)
    return source, document


def _syntax_message(error: ValueError, lines: list[str]) -> str:
    message = f"This is not valid TOML: {error}."
    if not (position := re.search(r"at line (\d+)", str(error))):
        return message
    line = lines[int(position[1]) - 1]
    hints = (hint for sign, hint in _SYNTAX_HINTS.items() if re.search(sign, line[:200]))
    return f"{message} The line is {excerpt(line)}. {next(hints, '')}".strip()


def _require_shallow(document: dict[str, Any]) -> None:
    level: list[Any] = [document]
    for _ in range(limits.NESTING):
        branches = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for branch in branches for item in branch if isinstance(item, dict | list)]
    if level:
        raise ModelError(_TOO_DEEP)


def _require_keys_above_tables(document: dict[str, Any]) -> None:
    """TOML gives a key to the last [table] above it, which is easy to overlook."""
    for name in ("params", "outputs", "output_std", "initial", "data"):
        table = document.get(name)
        for key in table if isinstance(table, dict) else ():
            if key in document or (name == "data" and key in ("inputs", "outputs")):
                continue
            listed = key in ("inputs", "noise") and isinstance(document[name][key], list)
            kind = key == "initial" and name != "outputs" and isinstance(document[name][key], str)
            is_source = key == "modelica" and "equations" not in document
            if key in ("equations", "output_std") or is_source or listed or kind:
                raise ModelError(
                    f"{key!r} stands below [{name}], so it belongs to that table. Move it to the "
                    "top of the file, above every [table]."
                )


def _by_name(value: Any) -> Any:
    return dotted(value) if isinstance(value, dict) else value


def _params(table: dict[str, Any]) -> dict[str, Any]:
    params = {}
    for name, entry in dotted(table, stop=("value", *_PARAM_OPTIONS)).items():
        with located(f"the parameter {name!r}"):
            params[name] = _param(entry) if isinstance(entry, dict) else _numbers(entry)
    return params


def _param(entry: dict[str, Any]) -> Param:
    table = read_table(entry, ("value",), (*_PARAM_OPTIONS, "random"))
    options = {key: _numbers(table[key]) for key in ("value", "lower", "upper") if key in table}
    if "prior" in table:
        prior = read_table(table["prior"], ("mean", "std"))
        options["prior"] = Normal(_numbers(prior["mean"]), _numbers(prior["std"]))
    if "random" in table:
        with located("random"):
            random = table["random"]
            options["random"] = _param(random) if isinstance(random, dict) else _numbers(random)
    if not isinstance(per_experiment := table.get("per_experiment", False), bool):
        raise ModelError("per_experiment is true or false, without quotes.")
    return Param(**options, per_experiment=per_experiment)


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(each) for each in value]
    if type(value) not in (int, float) or (type(value) is int and value.bit_length() > 1000):
        raise ModelError(
            f"Expected a number without quotes, not {excerpt(str(value))}. An unknown is a table, "
            "such as { value = 1.0, lower = 0 }."
        )
    return float(value)


def _noise(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    spectra = {}
    for name, spectrum in dotted(entry, stop=("num", "den")).items():
        with located(f"the noise {name!r}"):
            spectra[name] = read_spectrum(spectrum)
    return spectra
