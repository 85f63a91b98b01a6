"""What a case file may say, and how it is told what it may not."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from case_samples import MMHG, PIPE, pipe

import firedrake_poroshell as ps
from firedrake_poroshell.__main__ import main
from firedrake_poroshell.cases.estimate import cost
from firedrake_poroshell.cases.format import schema
from firedrake_poroshell.cases.format.tables import Table
from firedrake_poroshell.cases.format.units import PRESSURE, Dimension, Quantity, Units

PAGE = (Path(__file__).parents[2] / "docs/cases.md").read_text(encoding="utf-8")


def read(folder, text):
    (path := folder / "case.toml").write_bytes(text.encode())
    return ps.Case.read(path)


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("120 mm Hg", "Pa", 120 * MMHG),
        ("10cmH2O", "Pa", 980.665),
        ("−2e3 dyn/cm²", "Pa", -200),
        ("1 mmHg·s/mL", "Pa s/m^3", 1e6 * MMHG),
        ("121 dyn*s/cm**5", "Pa s/m^3", 1.21e7),
        ("1.06 g cm-3", "kg/m^3", 1060),
        ("6 L/min", "m3/s", 1e-4),
        ("2 µm/(kPa h)", "m/Pa/s", 2e-9 / 3600),
        ("3 /kPa", "1/Pa", 3e-3),
        ("37 °C", "K", 310.15),
    ],
)
def test_units_as_people_write_them(text, unit, value):
    assert Dimension("thing", f"1 {unit}").quantity(text).to(unit) == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize(
    "text",
    ["2*60 mmHg", "9**9**9 Pa", "1 Pa**9**9", "1 kPa + 1 Pa", "1,5 kPa", "1 000 Pa", "1e999 Pa", "1 N/m m", "Pa"],
)
def test_arithmetic_and_ambiguous_values_are_refused(text):
    with pytest.raises(ValueError, match=r"is not|finite"):
        PRESSURE.quantity(text)


def test_the_units_of_a_model_are_consistent():
    millimetres = Units("mm")
    assert millimetres(Quantity(1060, "kg/m^3")) == pytest.approx(1.06e-3)  # g/mm³
    assert millimetres(Quantity(1, "N")) == pytest.approx(1e6)  # Pa mm²
    assert millimetres(Quantity(5, "mM")) == pytest.approx(5)


OPTIONS = PIPE + "[solver.options]\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PIPE.replace("viscosity", "viscocity"), 'line 8: fluid.viscocity: .* "viscosity"'),
        (PIPE.replace("fluid.outlets", "fluid.outlet"), 'line 16: fluid.outlet: .* "outlets"'),
        (PIPE.replace("[[fluid.outlets]]", "[fluid.outlets]"), r"line 16: .*\[\[double"),
        (PIPE.replace("0.1 kPa", "0.1 mL/s"), r"line 18: fluid.outlets\[0\].pressure: .* not a unit of pressure"),
        (PIPE.replace('"0.1 kPa"', "100"), "line 18: .* has no unit"),
        (PIPE.replace("0.1 kPa", "0.1 kpa"), 'line 18: .*"kpa" is not known'),
        (PIPE.replace("3.5 cP", "-3.5 cP"), "line 8: .* must be > 0"),
        (PIPE.replace('"0.1 kPa"', "0.1 kPa"), "line 18.* quotes"),
        (PIPE.replace('"0.1 kPa"', '{file = "p.csv", unit = "Pa"}'), 'line 18: .* "units"'),
        (PIPE.replace('"0.1 kPa"', '{file = "p.csv", units = "m"}'), "line 18: .* not a unit of pressure"),
        (PIPE.replace('"0.1 kPa"', '{file = "p.csv", units = "Pa"}'), r"line 18: .* needs a \[time\]"),
        (PIPE.replace('units = "mm"\n', ""), "line 3: mesh.units: .* missing"),
        (PIPE.replace("version = 1", "version = 2\nlater = 1"), "line 1: .* reads version = 1"),
        (PIPE.replace("version = 1", ""), "version = 1"),
        (PIPE.replace('"wall"', '[\n"wall",\n1.5]'), "line 9: fluid.rigid"),
        (PIPE.replace('"mm"', '"mm"\nlayers = 3'), "line 6: mesh.layers: This needs a size"),
        (PIPE.replace("developed = true", 'profile = "plug"', 1), "line 14: .* needs a flow"),
        (PIPE + 'resistance = "1 Pa s/m^3"', "line 20: .* exactly one"),
        (PIPE + '[time]\nstep = "1 s"\nscheme = "bdf"', 'line 22: .* "bdf2"'),
        (PIPE + '[time]\nstep = "1 s"\nscheme = "projection"', "line 22: .* a density"),
        (OPTIONS + 'pc_python_type = "os.abort"', "line 21: .* may not name code"),
        (OPTIONS + 'fieldsplit_0_ksp_python_type = "os.abort"', "line 21: .* may not name code"),
        (OPTIONS + 'PC_PYTHON_TYPE = "os.abort"', "line 21: .* lower case"),
        (OPTIONS + 'pc = {python_type = "os.abort"}', "line 21: .* a word"),
        (OPTIONS + 'pc_type = "python -pc_python_type os.abort"', "line 21: .* may not name code"),
        (OPTIONS + 'ksp_view = ":notes.txt"', "line 21: .* a file to write"),
    ],
    ids=lambda value: value[-30:],
)
@pytest.mark.parametrize("end", ["\n", "\r\n"], ids=["lf", "crlf"])
def test_a_fault_gets_its_line(tmp_path, text, message, end):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text.replace("\n", end))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PIPE.replace("tube.msh", "tub.msh"), "line 4: mesh.file: There is no file"),
        (PIPE.replace('"outlet"', '"exit"'), "line 17: .*'exit'.*'outlet'"),
        (PIPE.replace('"outlet"', '"inlet"'), r"line 17: .* overlaps fluid.inlets\[0\]"),
        (PIPE.replace('rigid = "wall"', ""), "line 7: .* no condition on 'wall'"),
        (PIPE + '[output]\nfields = ["velocty"]', 'line 21: .* "velocity"'),
        (PIPE + '[[output.regions]]\nname = "sac"\ncenter = ["1 m", "0 m", "0 m"]\nradius = "1 mm"', "line 20: "),
    ],
    ids=["file", "face", "twice", "forgotten", "field", "region"],
)
def test_check_says_so_in_one_line(tmp_path, capsys, text, message):
    assert main(["check", str(pipe(tmp_path, text))]) == 1
    assert re.fullmatch(f"Error: .*case.toml, {message}.*\n", capsys.readouterr().err)


def test_a_case_is_the_same_in_python_and_survives_a_move(tmp_path):
    case = read(tmp_path, "\ufeff" + OPTIONS + 'pc_python_type = "firedrake_poroshell.preconditioners.Strip"')
    case.fluid.outlets[0].pressure = "2 mmHg"
    case.fluid.inlets.append({"face": 7, "flow": "1 mL/s"})
    with pytest.raises(ValueError, match="not a unit of viscosity"):
        case.fluid.viscosity = "1 Pa"
    case.write(tmp_path / "other/moved.toml")
    moved = ps.Case.read(tmp_path / "other/moved.toml")
    assert moved.mesh.file.resolve() == tmp_path / "meshes/tube.msh"
    assert moved.fluid.outlets[0].pressure.to("Pa") == pytest.approx(2 * MMHG)
    assert (moved.fluid.inlets[1].face, moved.solver) == (7, case.solver)
    with pytest.raises(FileExistsError):
        case.write(tmp_path / "case.toml")


def test_the_manual_has_every_key_and_its_examples_are_cases(tmp_path):
    tables = [kind for kind in vars(schema).values() if isinstance(kind, type) and issubclass(kind, Table)]
    code = " ".join(re.findall(r"`([^`\n]+)`", PAGE))
    assert {key for kind in tables for key in kind.model_fields} - set(re.findall(r"\w+", code)) == set()
    examples = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
    assert [bool(read(tmp_path, text).wall) for text in examples] == [True] * 3


@pytest.mark.parametrize(
    ("unknowns", "steps", "method", "seconds", "gigabytes"),
    [
        (50_938, 320, "projection", 33, 0.7),
        (317_917, 480, "projection", 238, 2.1),
        (1_037_779, 360, "projection", 969, 6.2),
        (2_045_143, 0, "iterative", 126, 7.9),
        (565_832, 0, "direct", 203, 10.9),
        (937_731, 0, "contact", 81, 8),
    ],
)
def test_the_estimate_fits_the_manuals_figures(unknowns, steps, method, seconds, gigabytes):
    assert cost(unknowns, steps, method) == pytest.approx((seconds, gigabytes), rel=0.35)


@pytest.mark.slow
def test_importing_the_package_loads_none_of_the_libraries_of_cases():
    code = "import sys, firedrake_poroshell; print({'pint', 'pydantic', 'jinja2', 'tomlkit'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
