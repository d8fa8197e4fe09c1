"""Libraries on disk. The small one here borrows names from the standard library, and no text."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose

import daejax as dj
from tests.frontends.modelica.explicit import explicit_values
from tests.frontends.responses import S, assert_values, equilibrium, solve
from tests.frontends.test_serialize import assert_survives_storage

PERIODIC = """extends Source;
  parameter Real amplitude = 2, period = 4; parameter Integer nperiod = 2;
  protected discrete Real count; equation when sample(0, period) then count = time; end when;"""
TABLE = """parameter Real table[:, :]; parameter Integer columns[:] = 2:size(table, 2);
  parameter Boolean tableOnFile = false; parameter Integer smoothness = 1, extrapolation = 2;
  parameter Missing tableID; output Real y[size(columns, 1)];"""
FILES = {
    "package.mo": "within; package Modelica constant Real version = 4.1; end Modelica;",
    "Broken.mo": "within Modelica; this is never read",
    "Units.mo": """within Modelica; package Units package SI
      type Resistance = Real(min = 0); end SI; end Units;""",
    "Blocks/package.mo": f"""within Modelica; package Blocks
      package Sources
        partial block Source parameter Real offset = 1, startTime = 1; output Real y; end Source;
        block Sine parameter Real f; output Real y = f; end Sine;
        block Pulse parameter Real width = 25; {PERIODIC} end Pulse;
        block SawTooth {PERIODIC} end SawTooth;
        block Trapezoid parameter Real rising = 1, width = 1, falling = 0.5; {PERIODIC}
        end Trapezoid;
        block TimeTable extends Source;
          parameter Real table[:, 2], shiftTime = startTime, timeScale = 2; end TimeTable;
        block CombiTimeTable {TABLE}
          parameter Real p_offset[:] = {{1}}, startTime = 1, shiftTime = 0, timeScale = 1;
        end CombiTimeTable;
      end Sources;
      package Tables block CombiTable1Ds input Real u; {TABLE} end CombiTable1Ds; end Tables;
    end Blocks;""",
    "Parts/package.mo": "within Modelica; package Parts import Modelica.Units.SI; end Parts;",
    "Parts/Resistor.mo": """within Modelica.Parts; model Resistor
      parameter SI.Resistance R = 1; parameter Real alpha = 0.5; parameter Boolean warm = false;
      Real v, i, T, actual, loss, twice = 2*loss;
    equation
      T = if warm then loss else 2; actual = R*(1 + alpha*T); v = actual*i; loss = v*i;
    end Resistor;""",
    "Parts/Faulty.mo": "within Modelica.Parts;\nmodel Faulty\n  outer Real g;\nend Faulty;",
    "Parts/Example.mo": """within Modelica.Parts; model Example
      Resistor r(R = 3); input Real u; Real x(start = 1);
      equation r.v = u - x; der(x) = r.i; end Example;""",
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    return folder


@pytest.fixture
def library(tmp_path, load):
    return write(tmp_path / "libraries" / "Modelica 4.1.0", FILES)


def test_the_order_of_the_search_and_of_versions(load, library, tmp_path, monkeypatch):
    def version(**options):
        return equilibrium(load("Real x = Modelica.version;", **options))["x"]

    def add(folder, number):
        write(folder, {"package.mo": FILES["package.mo"].replace("4.1", number)})

    add(library.parent / "Modelica 4.0.9", "4.0")
    add(library.parent / "Modelica 10.0.0+maint.om", "10")
    add(tmp_path / "other" / "Modelica", "3")
    monkeypatch.setenv("MODELICAPATH", f"{tmp_path / 'absent'}{os.pathsep}{tmp_path / 'other'}")
    found = version(), version(libraries=[library.parent]), version(libraries=library)
    assert found == (3, 10, 4.1)


def test_a_model_of_a_package_is_linear_and_needs_no_library_once_saved(library):
    ways = [
        (library, "Modelica.Parts.Example", ()),
        (library / "package.mo", "Parts.Example", ()),
        (library / "Parts" / "Example.mo", "Example", [library.parent]),
        (library / "Parts", "Modelica.Parts.Example", [library.parent]),
    ]
    for path, name, libraries in ways:
        params = {"r.R": dj.Param(5.0)}
        model = dj.Model.from_modelica(path, name, libraries=libraries, params=params, outputs="x")
        assert_values(solve(model, "u"), {"x": 1 / (10 * S + 1)})
    assert model.unknowns["r.R"].lower == 0
    assert "Unknown parameters: r.R=5.\n\nKnown parameters: r.alpha=0.5." in str(dj.analyze(model))
    assert_survives_storage(model)


def test_a_nonlinear_report_is_there_if_an_output_names_it(library):
    model = dj.Model.from_modelica(library, "Parts.Example", outputs=["r.loss"])
    assert {"r.loss", "r.twice"} <= set(model.variables) and model.nonlinear


def test_a_coefficient_of_a_library_that_is_zero_leaves_the_model_linear(load, library):
    body = "extends Modelica.Parts.Example(r(warm = true, alpha = 0));"
    assert_values(solve(load(body, libraries=library), "u"), {"x": 1 / (3 * S + 1)})
    assert load(body, libraries=library, params={"r.alpha": dj.Param(0.0)}).nonlinear


def test_names_of_version_3_lead_to_those_of_version_4(load, library):
    body = """import SI = Modelica.SIunits; parameter SI.Resistance R = 2;
      Modelica.Blocks.Sources.Sine s(freqHz = R); Real x = s.y;"""
    model = load(body, libraries=library, params={"R": dj.Param(3.0)})
    assert (equilibrium(model)["x"], model.unknowns["R"].lower) == (3, 0)


T = np.array([0.5, 1.5, 2.5, 3.25, 4.5, 5.5, 9.5])
ROWS = "table = [1, 0; 2, 2; 2, 4; 4, 5]"


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        ("Sources.Pulse b", [1, 3, 1, 1, 1, 3, 1]),
        ("Sources.Pulse b(nperiod = -1)", [1, 3, 1, 1, 1, 3, 3]),
        ("Sources.SawTooth b", [1, 1.25, 1.75, 2.125, 2.75, 1.25, 1]),
        ("Sources.Trapezoid b", [1, 2, 3, 2, 1, 2, 1]),
        ("Sources.TimeTable b(table = [0, 0; 1, 2; 2, 0])", [1, 1.5, 2.5, 2.75, 1.5, 0.5, -3.5]),
        (f"Sources.CombiTimeTable b({ROWS})", [1, 2, 5.25, 5.625, 6.25, 6.75, 8.75]),
        (f"Tables.CombiTable1Ds b(u = time, {ROWS})", [-1, 1, 4.25, 4.625, 5.25, 5.75, 7.75]),
        (
            f"Tables.CombiTable1Ds b(u = time, {ROWS}, smoothness = 3, extrapolation = 1)",
            [0, 0, 4, 4, 5, 5, 5],
        ),
        (
            f"Tables.CombiTable1Ds b(u = time, {ROWS}, extrapolation = 3)",
            [4.75, 1, 4.25, 4.625, 1, 4.25, 4.75],
        ),
    ],
)
def test_sources_and_tables_need_no_events(load, library, block, expected):
    output = "b.y[1]" if "Combi" in block else "b.y"
    model = load(f"Modelica.Blocks.{block}; Real x = {output};", libraries=library)
    assert_allclose(explicit_values(model, T)["x"], expected)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("Modelica.Parts.Faulty f;", r"line 3 of .*Faulty\.mo .*'outer'"),
        ("Modelica.Parts.Resister r;", "Did you mean 'Resistor'"),
        ("Modelica.Broken b;", r"Syntax error in line 1 of .*Broken\.mo"),
        ("Other.Part p;", r"library 'Other' is not found.*libraries=\[...\]"),
        ("Modelica.'../../model' m;", "has no"),
        (f"Modelica.Blocks.Tables.CombiTable1Ds b(u = 1, {ROWS}, smoothness = 2);", "splines"),
        (f"Modelica.Blocks.Tables.CombiTable1Ds b(u = 1, {ROWS}, tableOnFile = true);", "in files"),
    ],
)
def test_mistakes_name_the_file_of_the_library(load, library, body, message):
    with pytest.raises(dj.ModelError, match=message):
        load(body, libraries=library)


def test_a_long_table_is_refused_with_a_length_that_works(load, library):
    def table(rows):
        values = "; ".join(f"{k}, {k % 7}" for k in range(rows))
        block = f"Modelica.Blocks.Sources.CombiTimeTable b(table = [{values}], extrapolation = 3)"
        return load(f"{block}; Real x = b.y[1];", libraries=library)

    with pytest.raises(dj.ModelError, match="A table of 400 rows.*Thin it to 150"):
        table(400)
    offset, found = 1, explicit_values(table(150), np.array([8.5, 152.0]))["x"]
    assert_allclose(found - offset, [1.5, 3])


def test_nothing_outside_the_named_folders_is_read(load, library, tmp_path):
    write(tmp_path, {"Outside.mo": "model Outside Real x = 1; end Outside;"})
    (library / "Outside.mo").symlink_to(tmp_path / "Outside.mo")
    with pytest.raises(dj.ModelError, match="A link leads out"):
        load("extends Modelica.Outside;", libraries=library)
    with pytest.raises(dj.ModelError, match="'Resistor' is not declared.*within 'Modelica.Parts'"):
        dj.Model.from_modelica(library / "Parts" / "Example.mo", "Example", outputs="x")
    with pytest.raises(dj.ModelError, match="not a folder"):
        load("Real x = 1;", libraries=[tmp_path / "absent"])


def test_a_model_file_names_a_modelica_model(library, tmp_path):
    source = 'modelica = { path = "../m.mo", name = "M", libraries = ["../libraries"] }\n'
    rest = 'outputs = ["x"]\n[params]\nr.R = { value = 2 }\n'
    files = {"m.mo": "model M extends Modelica.Parts.Example; end M;", "fits/m.toml": source + rest}
    model = dj.load_model(write(tmp_path, files) / "fits" / "m.toml")
    assert_values(solve(model, "u"), {"x": 1 / (4 * S + 1)})
    assert dj.analyze(model).initial["x"] == 1
    for text, message in [
        (rest + source, "Move it to the top"),
        (f'equations = "x = 1"\n{source}{rest}', "not both"),
        (f'inputs = ["u"]\n{source}{rest}', "its own inputs"),
        (source.replace('"M"', "1") + rest, "text in quotes"),
    ]:
        with pytest.raises(dj.ModelError, match=message):
            dj.load_model(write(tmp_path, {"fits/m.toml": text}) / "fits" / "m.toml")


def test_a_capacitance_that_a_library_s_zeros_remove_is_no_state(load, tmp_path):
    part = """model Junction parameter Real tau = 0, vt = 2; Real v, c, i;
      equation c = tau*v/vt/(1 + v); i = c*der(v) + v; end Junction;"""
    write(tmp_path / "lib", {"Devices/package.mo": f"package Devices {part} end Devices;"})
    model = load("Devices.Junction j(i = 3); Real x = j.v;", libraries=[tmp_path / "lib"])
    assert_values(equilibrium(model), {"x": 3})


def test_a_large_clocked_network_is_refused_by_name(load, tmp_path):
    part = """model Switch parameter Real period = 1; Real v, i;
      equation v = i*(if mod(time, period) < 0.5 then 1 else 9); v = 1 - i; end Switch;"""
    write(tmp_path / "lib", {"Devices/package.mo": f"package Devices {part} end Devices;"})
    body = "Devices.Switch s[33]; Real x; equation der(x) = sum(s.v) - x;"
    with pytest.raises(dj.ModelError, match=r"more than 32 clocked switches.*33 terms.*Average"):
        load(body, libraries=[tmp_path / "lib"])
