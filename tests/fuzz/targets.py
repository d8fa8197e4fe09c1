"""Each parser, with sound files to start from and a way to damage them."""

import gzip
import io
import json
import shutil
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.io

import daejax as dj
from tests.fuzz.mutations import either, members, octets, values, words
from tests.readers.test_modelica_result import result_file

ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "tests" / "fixtures"

OPERATIONS = ["der", "der(", "t", " if ", " else ", " not ", "sqrt", "log", "exp", "^2", "/0", "*0"]
OPERATIONS += ["delay", "mean", "interp", "mod", "floor", "*w"]
EQUATIONS = [
    "a*der(der(x)) = -sqrt(b[0])*x + z/2 + w\nz = u - der(x)*a^2 + b[1]\n",
    "der(x) = -a*max(z, b[0]) + w\nz = (tanh(x) if u > 0 else t)\n",
    "der(x) = delay(u, a) - interp(x, c, b) + mod(t, a) + x*w\n",
]

TOML = ["true", "[]", "{}", '""', "[[1]]", "[1, 2]", "{ value = 1 }", "1979-05-27", "12:00:00"]
TOML += ['"diffuse"', '"first_step"', "std", "scale", "guess", "per_experiment", "random", "solve"]
MODEL_FILE = """equations = ["der(x) = -a[0]*x + z + w", "der(z) = -a[1]*z + u + v"]
inputs = ["u"]
outputs = { y = "x", q = "z + r" }
output_std = { y = "r", q = 0.1 }
noise = { w = "white", v = { num = ["r"], den = ["tau", 1] } }
initial = { kind = "known", mean = { x = "r", z = 1 }, cov = { x = { x = 1, z = 0 } } }
[params]
a = { value = [1, 2], lower = [0, 0], upper = 9, prior = { mean = 1, std = [1, 2] } }
r = { value = 0.2, per_experiment = true }
tau = 2
"""
POPULATION_FILE = """version = 2
equations = "der(x) = delay(u, lag) + dose - a*x"
inputs = ["u", "dose"]
outputs = { y = "mean(x)", q = "x" }
output_std = { y = 0.1, q = "0.1 + abs(x)" }
initial = { kind = "known", mean = { "der(x)" = 0 }, solve = true }
data = { hold = ["foh", "impulse"] }
[params]
a = { value = 1, lower = 0, random = { value = 0.3, lower = 0 } }
lag = { value = 0.5, lower = 0, upper = 2, random = 0.1 }
"""

KEYWORDS = "each final flow input output parameter constant partial extends import end time der"
KEYWORDS += " initial equation if then else for in loop connect Real Integer Boolean true size sum"
MODELICA = [
    """model M
  import Modelica.Constants.pi;
  type T = Real(min = 0, unit = "K");
  parameter Integer n = 2;
  parameter Boolean on = true;
  parameter T k[n] = {1, 2};
  input Real u;
  Real z[n](each start = 1, each fixed = true), x = sum(z);
equation
  for i in 1:size(z, 1) loop
    if on and i > 1 then der(z[i]) = z[i - 1] - k[i] * z[i]; else der(z[i]) = pi * u - z[i]; end if;
  end for;
end M;
""",
    """connector P Real v; flow Real i; end P;
partial model Two P p; parameter Real k = 1; end Two;
model R extends Two(final k = 2); equation p.v = k * p.i; end R;
model C extends Two; initial equation p.v = k; equation k * der(p.v) = p.i; end C;
model M R r[2]; C c(k = 3); Real x = c.p.v;
equation connect(r[1].p, c.p); connect(r[2].p, c.p); end M;
""",
]
# The texts of these files, with a form feed between them. `package.order` is not read.
LIBRARY_FILES = ("package.mo", "package.order", "M.mo", "Parts/package.mo", "Parts/Lag.mo")
LIBRARY = """within ;
package Lib "A library"
  constant Real g = 2;
  type T = Real(unit = "K");
  connector P Real v; flow Real i; end P;
  function twice input Real a; output Real b; algorithm b := 2 * a; end twice;
  annotation(version = "1.0", uses(Modelica(version = "4.0.0")));
end Lib;
\fParts
M
\fwithin Lib;
model M
  import Lib.Parts.*;
  import L = Lib.Parts.Lag;
  replaceable model Part = L(k = twice(g)) constrainedby Parts.Base;
  Part a(on = true) /* first */;
  Lag b if a.on;
  T x = a.p.v;
equation
  connect(a.p, b.p);
end M;
\fwithin Lib;
package Parts
  type Start = enumeration(Free, Rest);
  partial model Base P p; parameter Boolean on = false; end Base;
end Parts;
\fwithin Lib.Parts;
model Lag "A lag" // with a comment
  extends Base;
  parameter Real k = Lib.g;
  parameter Start start = Start.Free;
initial equation
  if start == Start.Rest then der(p.v) = 0; end if;
equation
  der(p.v) = p.i - k * p.v;
end Lag;
"""
LIBRARY_WORDS = "within package redeclare replaceable encapsulated Lib Parts M Lag ."

CELLS = [*"|%\re159TZ", "NaN", "True", "1e999", "\n\n", "\n# note\n", "Total", "24:00", "[ms]"]
RECORDS = [
    "t,u,y\n0,1.5,2\n1,2.5,\n2,3.5,4e1\n3,4.5,5\n",
    "t,u,y\n0,1.5,2\n\n# a note\n1,2.5,3\n% 2,1,1\n3,4.5,5\n\n4,1,1\n",
    'Title\r\n"t";"u";"y"\r\ns;V;K\r\n0;1,5;2\r\n1;2,5;3\r\n\r\n2;3,5;4\r\n',
    "t u y\n0 1.5 2\n1 2.5 NaN\n# note\n2 3.5 4\n",
    "t,u,y\n2024-03-30 12:00:00,1,2\n2024-03-31 12:00:00,2,3\n2024-04-01 12:00:00,3,4\n",
    "t\tu\ty\n13/01/2024 1:00 PM +01:00\t1\t2\n14/01/2024 2:00 PM +01:00\t2\t3\n",
    "t,u,y\n 02/28  24:00:00,1,2\n 02/29  01:00:00,2,3\n 03/01  01:00:00,3,4\n",
    "t,u,y\n2023-365 12:00:00.000000250,1,2\n2024-001 12:00:00,2,3\n",
    "t,u,y\n1700000000.000000001,1,2\n1700000001.5,2,3\n",
    "t,u,y\n59:30,1,2\n60:00,2,3\n",
    "t,u,y\n10/27 02:30 CEST,1,2\n10/27 02:30 CET,2,3\n",
    '"  t   u   y"\n0,1,2\n1,2,3\nAborted,by hand\na,b\n1,2\n',
    "t,u,y\n23:59:58.5,on,2\n23:59:59,off,3\n",
]
RECORD_OPTIONS = [
    *[{}] * 6,
    *({"time": None}, {"time": None, "dt": "u"}, {"time": 0, "outputs": [2], "inputs": []}),
    *({"time": None, "dt": 1}, {"y_var": "u"}, {"constants": ["u"]}, {"time_column_unit": "ms"}),
    *({"time": ["t", "u"]}, {"experiment": "u"}, {"where": {"u": 1}}, {"fill": "linear"}),
    *({"header": 2}, {"header": False}, {"skip_rows": [2]}, {"decimal": ","}, {"sort": True}),
    *({"timezone": "Europe/Berlin"}, {"date_format": "excel"}, {"origin": "2024-01-01"}),
    *({"date_format": "%M:%S"}, {"date_format": "%m/%d %H:%M %Z"}, {"origin": "0001-01-01"}),
    *({"date_format": "%m/%d %H:%M:%S", "origin": "9999-12-31"}, {"missing": ["Total", 2]}),
    *({"hold": ["impulse"], "fill": "previous"}, {"hold": {"u": "cubic"}}),
]
SWEEPS = [
    "freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm\n100,20.1,0.27\n10,20.5,1.04\n1,22,3\n",
    "f/Hz,Z'(a),Im(-Z)/kOhm\n-,Ohm,-\n0,0,0\n10,20.5,1.04\n1,22,3\n",
    "Sweep 1\nFrequency [kHz];Magnitude [dB];Phase [deg]\n1;-3,0;-45\n2;-7,0;-63,4\n",
    "Freq(Hz)\tZ'\tZ''\tcycle\n10\t1\t-2\t1\n1\t2\t-3\t1\n10\t1\t-2\t2\n",
]
SWEEP_OPTIONS = [{}, {}, {}, {"band": [1, 50]}, {"experiment": "cycle"}, {"weights": "modulus"}]
SWEEP_OPTIONS += [{"Y_var": 1}, {"frequency": 0, "real": 1, "imag": 2, "frequency_unit": "Hz"}]


class Target(NamedTuple):
    seeds: Callable[[], list[bytes]]
    mutate: Callable
    read: Callable[[Path], object]
    refusals: tuple[type[Exception], ...]

    def accepts(self, content, folder):
        """Whether the content is read. Anything but a refusal of ours is raised."""
        (path := Path(folder) / "input").write_bytes(content)
        try:
            with warnings.catch_warnings(action="error"):
                warnings.simplefilter("ignore", UserWarning)
                self.read(path)
        except self.refusals:
            return False
        except Exception as error:
            error.add_note(f"The input: {content!r}")
            raise
        return True


def options_for(content, choices):
    """The content picks the options, so that it alone reproduces a failure."""
    return choices[zlib.crc32(content) % len(choices)]


def read_equations(path):
    text, params = path.read_text("utf-8", "replace"), {"a": dj.Param(2.0), "b": [1.0, 0.0]}
    params |= {"c": [0.0, 1.0]} if "interp" in text else {}
    model = dj.Model.from_equations(text, params=params, inputs=["u"], noise=["w"], outputs=["x"])
    return str(dj.analyze(model))


def read_modelica(path):
    return dj.Model.from_modelica(path, "M", outputs=["x"])


def read_library(path):
    shutil.rmtree(folder := path.parent / "Lib", ignore_errors=True)
    (folder / "Parts").mkdir(parents=True)
    for name, content in zip(LIBRARY_FILES, path.read_bytes().split(b"\f"), strict=False):
        (folder / name).write_bytes(content)
    return dj.Model.from_modelica(folder, "Lib.M", outputs=["x"])


def read_fit(path):
    fit = dj.load_fit(path)
    fit.save(path)
    return fit.summary(), fit.status, fit.unidentified, fit.to_frame()


def read_record(path):
    options = {"time": "t", "inputs": ["u"], "outputs": ["y"]}
    return dj.read_data(path, **options | options_for(path.read_bytes(), RECORD_OPTIONS))


def read_result(path):
    return dj.read_data(path, time="time", outputs=["r.R", "r.n.i"])


def read_sweep(path):
    return dj.read_frequency_data(path, **options_for(path.read_bytes(), SWEEP_OPTIONS))


def encoded(*texts):
    return lambda: [text.encode() for text in texts]


def model_files():
    return [MODEL_FILE.encode(), POPULATION_FILE.encode(), (FIXTURES / "model-1.toml").read_bytes()]


def saved_fits():
    """One fit with its model, the same without, a batch, one unidentified, and newer kinds."""
    whole = json.loads((FIXTURES / "fit-1.json").read_bytes())
    bare = whole | {"model": None, "params": None}
    numbers = {name: [value] * 2 for name, value in whole["numbers"].items()}
    tangled = whole["numbers"] | {"roles": ["tangled"] * 4, "null": [[1.0, 0, 0, 0]] * 4}
    others = (bare | {"numbers": each} for each in (numbers, tangled))
    newer = [FIXTURES / f"fit-2-{name}.json" for name in ("outliers", "population", "instruments")]
    return [json.dumps(each).encode() for each in (whole, bare, *others)] + [
        path.read_bytes() for path in newer
    ]


def written(*writers):
    def seeds():
        frame = pd.DataFrame({"t": [0.0, 1, 2], "u": [1, 2, 3], "y": [2.5, np.nan, 4]})
        buffers = [io.BytesIO() for _ in writers]
        for write, buffer in zip(writers, buffers, strict=True):
            write(frame, buffer)
        return [buffer.getvalue() for buffer in buffers]

    return seeds


def to_matlab(frame, file):
    columns = {name: frame[name].to_numpy() for name in frame}
    scipy.io.savemat(file, columns | {"log": {"gain": 2.0, "name": "a"}})


def to_gzip(frame, file):
    file.write(gzip.compress(frame.to_csv(index=False).encode(), mtime=0))


def to_excel(frame, file):
    frame.to_excel(file, index=False)


def to_excel_with_dates(frame, file):
    to_excel(frame.assign(t=pd.to_datetime(frame["t"] + 19_800, unit="D")), file)


def keywords(text):
    return words([f" {word} " for word in text.split()])


MODEL, DATA = (dj.ModelError,), (dj.DataError,)
TARGETS = {
    "equations": Target(encoded(*EQUATIONS), words(OPERATIONS), read_equations, MODEL),
    "toml": Target(model_files, words(TOML), dj.load_model, MODEL),
    "modelica": Target(encoded(*MODELICA), keywords(KEYWORDS), read_modelica, MODEL),
    "library": Target(
        encoded(LIBRARY), keywords(f"{KEYWORDS} {LIBRARY_WORDS}"), read_library, MODEL
    ),
    "fits": Target(saved_fits, either(values, values, values, words([])), read_fit, MODEL + DATA),
    "records": Target(encoded(*RECORDS), either(*[words(CELLS)] * 5, octets), read_record, DATA),
    "sweeps": Target(encoded(*SWEEPS), words(CELLS), read_sweep, DATA),
    "workbooks": Target(written(to_excel, to_excel_with_dates), members, read_record, DATA),
    "results": Target(lambda: [result_file(True), result_file(False)], octets, read_result, DATA),
    "binary": Target(
        written(to_matlab, to_gzip, pd.DataFrame.to_parquet), octets, read_record, DATA
    ),
}
