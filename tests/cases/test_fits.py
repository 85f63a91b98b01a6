"""`poroshell fit`, on tables that closed forms give."""

import html
import json
import re
import warnings

import numpy as np
import pytest
from case_samples import MMHG, PIPE, RESISTANCE, pipe

import firedrake_poroshell as ps
from firedrake_poroshell.__main__ import main
from firedrake_poroshell.cases.fit.predictions import Predictor
from firedrake_poroshell.cases.fit.uncertainty import uncertainty_of
from firedrake_poroshell.cases.ranks import WORLD, on_first_rank

VISCOSITY = '{key = "fluid.viscosity", lower = "0.1 cP", upper = "0.1 Pa s"}'
STEADY = PIPE + f"\n[fit]\nvalues = [{VISCOSITY}]\n"
DRIVES = np.array([1.0, 2.0, 3.0, 4.0])
FLOWS = (DRIVES * MMHG - 100) / (1.5 * RESISTANCE) * 6e7
"""In mL/min, at 1.5 times the case's viscosity."""
HEADINGS = "fluid.inlets[0].pressure (mmHg),outflow at outlet (mL/min)"
FILLING = (
    PIPE.replace('pressure = "1.5 mmHg"\ndeveloped = true', 'flow = "1 mL/s"').replace(
        'pressure = "0.1 kPa"',
        'windkessel = {proximal = "1 mmHg s/mL", capacitance = "0.02 mL/mmHg", distal = "8 mmHg s/mL"}',
    )
    + """
[time]
step = "10 ms"
until = "0.3 s"

[fit]
values = [
    {key = "fluid.outlets[0].windkessel.proximal", lower = "0.1 mmHg s/mL", upper = "10 mmHg s/mL"},
    {key = "fluid.outlets[0].windkessel.capacitance", lower = "1e-3 mL/mmHg", upper = "1 mL/mmHg"},
    {key = "fluid.outlets[0].windkessel.distal", lower = "1 mmHg s/mL", upper = "100 mmHg s/mL"},
]
"""
)


def written(folder, text, encoding="utf-8"):
    on_first_rank(lambda: (folder / "measured.csv").write_bytes(text.encode(encoding)))
    return folder / "measured.csv"


def rows(*columns):
    return "".join(",".join(f"{number:.8g}" for number in row) + "\n" for row in zip(*columns, strict=True))


@pytest.mark.parallel([1, 3])
@pytest.mark.slow_for("nprocs=3")
def test_the_command_finds_poiseuilles_viscosity_and_its_uncertainty(shared_folder, capsys):
    noise = 0.01 * np.sqrt(np.mean(FLOWS**2)) * np.array([1, -1, -1, 1])
    case = pipe(shared_folder, STEADY.replace("version = 1", 'version = 1\ntitle = "<b>Pipe</b>"'))
    table, folder = written(shared_folder, f"{HEADINGS}\n{rows(DRIVES, FLOWS + noise)}"), shared_folder / "fit"
    assert main(["fit", str(case), "--measured", str(table), "--output", str(folder)]) == 0
    fitted = ps.Case.read(folder / "fitted.toml")
    assert fitted.fluid.viscosity.to("cP") == pytest.approx(5.25, rel=0.01)
    # A flow is inversely proportional to the viscosity, and the noise is orthogonal to the flows.
    error = float(re.search(r"fitted; ± (\S+) cP", (folder / "fitted.toml").read_text(encoding="utf-8"))[1])
    assert error == pytest.approx(5.25 * 0.01 / np.sqrt(3), rel=0.04)
    page = (folder / "fit.html").read_text(encoding="utf-8")
    assert html.escape("<b>Pipe</b>") in page and "<b>" not in page and "the data determine each value" in page
    if WORLD.rank == 0:
        said = capsys.readouterr().out
        assert "is measured in mL/min" in said and "Step 1: misfit" in said
    assert main(["fit", str(case), "--measured", str(table), "--output", str(folder)]) == 1


@pytest.mark.slow
def test_a_windkessel_is_found_from_its_filling_and_a_stopped_fit_resumes(tmp_path, monkeypatch):
    times = np.arange(0.05, 0.3, 0.02)
    pressures = (2 + 5 * (1 - np.exp(-times / (5 * 0.03)))) * MMHG / 1000
    table = written(tmp_path, "time [ms],pressure at outlet [kPa]\n" + rows(1000 * times, pressures))
    case, runs, predict = ps.Case.read(pipe(tmp_path, FILLING)), [], Predictor.__call__

    def stop_once(*arguments):
        runs.append(arguments[1])
        if len(runs) == 6:
            raise KeyboardInterrupt
        return predict(*arguments)

    monkeypatch.setattr(Predictor, "__call__", stop_once)
    with pytest.raises(KeyboardInterrupt):
        case.fit_to(table, tmp_path / "fit")
    result = case.fit_to(table, tmp_path / "fit", resume=True)
    assert [*result.values.values()] == pytest.approx([2, 0.03, 5], rel=0.02)
    assert result.has_settled and not result.undetermined and result.case.time.step == case.time.step
    assert len(runs) == 1 + len(json.loads((tmp_path / "fit/fit.json").read_bytes())["runs"])
    case.fluid.viscosity = "4 cP"
    with pytest.raises(ValueError, match=r"cannot be resumed.*fluid\.viscosity"):
        case.fit_to(table, tmp_path / "fit", resume=True)


def test_values_that_the_data_cannot_tell_apart_are_named(tmp_path):
    """One flow gives the pressure drop over the viscosity, and nothing else."""
    case = ps.Case.read(pipe(tmp_path, STEADY))
    case.fit.values.append({"key": "fluid.inlets[0].pressure", "lower": "1 mmHg", "upper": "1 kPa"})
    table = written(tmp_path, "outflow at outlet (mL/s)\n3.1\n3.2\n3.0\n")
    with pytest.warns(ps.ModelWarning, match=r"cannot tell apart fluid.viscosity and fluid.inlets\[0\].pressure"):
        result = case.fit_to(table, tmp_path / "fit")
    assert result.undetermined == [[*result.values]] and np.isinf([*result.uncertainties.values()]).all()


def test_a_bound_that_stops_the_fit_is_named(tmp_path):
    case = ps.Case.read(pipe(tmp_path, STEADY.replace("0.1 Pa s", "4 cP")))
    with pytest.warns(ps.ModelWarning) as heard:
        result = case.fit_to(written(tmp_path, f"{HEADINGS}\n{rows(DRIVES[:2], FLOWS[:2])}"), tmp_path / "fit")
    assert result.values["fluid.viscosity"] == pytest.approx(4, rel=2e-3)
    assert all(any(words in str(each.message) for each in heard) for words in ("upper bound", "The fit misses"))


def test_the_uncertainties_are_the_scatter_of_many_fits():
    """The weights need not be those of the noise. The third value does nothing, and the last two act alike."""
    random, times = np.random.default_rng(0), np.linspace(0, 1, 40)
    slopes = np.column_stack([1 + 0 * times, times, 0 * times, np.sin(9 * times), 2 * np.sin(9 * times)])
    weights, noise = 1 + times, 0.01 + 0.05 * times
    found = uncertainty_of(slopes, weights, noise, np.ones(40))
    fits = np.linalg.lstsq(weights[:, None] * slopes, (weights * noise * random.normal(size=(4000, 40))).T, rcond=None)[
        0
    ]
    assert found.errors[:2] == pytest.approx(fits[:2].std(axis=1), rel=0.05)
    assert found.correlations[0, 1] == pytest.approx(np.corrcoef(fits[:2])[0, 1], abs=0.03)
    assert found.undetermined == [[2], [3, 4]]


class Started(Exception):
    pass


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Gives a table as a fit has read it, without any run."""

    def stop(predictor):
        raise Started(predictor._measured)

    def measured(text, case=FILLING, encoding="utf-8"):
        with pytest.raises(Started) as started:
            ps.Case.read(pipe(tmp_path, case)).fit_to(written(tmp_path, text, encoding), tmp_path / "fit")
        return started.value.args[0]

    monkeypatch.setattr(Predictor, "count_periods", stop)
    return measured


P = "pressure at outlet"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"time (s),{P}\n0.1,3\n", r'no unit. Write it as "pressure at outlet \(mmHg\)"'),
        (f"time (s),{P} (mL/s)\n0.1,3\n", r'"mL/s" is not a unit of pressure at outlet'),
        (f"time (mm),{P} (kPa)\n0.1,3\n", '"mm" is not a unit of time'),
        ("time (s),presure at outlet (kPa)\n0.1,3\n", f'Did you mean "{P}"'),
        (f"time (s),{P} (kPa)\n0.1,3\n0.4,3\n", r"line 3: the time 0.4 s lies outside the run, which is from 0 to 0.3"),
        (f"time (s),{P} (kPa)\n100,3\n200,3\n", r"as do 1 more. If they are in milliseconds"),
        (f"time (s),{P} (kPa)\n-0.1,3\n", "outside the run"),
        (f"time (s),{P} (kPa)\n0.1,3\n,4\n", "line 3 has a gap, but only a result may"),
        (f"time (s),{P} (kPa)\n0.1,\n0.2,NaN\n", "every cell is empty"),
        (f"time (s),{P} (kPa)\n0.1,3 kPa\n", "line 2 has '3 kPa', which is not a number"),
        (f"time (s),{P} (kPa)\n0,1,3,5\n", "line 2 has 4 cells under 2 headings"),
        (f"time (s);{P} (Pa)\n0;1,200\n", "ambiguous"),
        (f"{P} (kPa)\n3\n", 'needs a column "time'),
        ("time (s)\n0.1\n", "no column of results"),
        (f"time (s),{P} (kPa),{P} (Pa)\n0.1,3,3000\n", "two columns are headed"),
        (f"time (s),{P} (kPa),fluid.viscocity (cP)\n0.1,3,3\n", 'Did you mean "viscosity"'),
        ("0.1,3\n0.2,3\n", 'no result "0.1"'),
    ],
)
def test_a_bad_table_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_a_spreadsheets_table_with_gaps_is_read(read, encoding):
    text = f'# A note\r\nTime (µs);"{P} (kPa)";inflow at inlet (mL/min);\r\n1e5;0,5;;\r\n2e5;#N/A;60;\r\n;;;\r\n'
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", ps.FileWarning)
        measured = read(text, encoding=encoding)
    assert measured.times == pytest.approx([0.1, 0.2])
    assert np.array_equal(measured.table, [[0.5, np.nan], [np.nan, 60]], equal_nan=True)
    assert any(f'1 gap(s) in "{P}", in line(s) 4' in str(each.message) for each in heard)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ('key = "fluid.viscocity", lower = 1, upper = 2', r'line \d+: fit.values\[0\].key: .*Did you mean "viscosity"'),
        ('key = "fluid.viscosity", lower = 1, upper = 2', "has no unit"),
        ('key = "fluid.viscosity", lower = "1 Pa", upper = "2 Pa"', "is not a unit of"),
        ('key = "fluid.viscosity", lower = "4 cP", upper = "9 cP"', "starts from the case's 3.5 cP"),
        ('key = "fluid.viscosity", lower = "9 cP", upper = "1 cP"', "above the lower bound"),
        ('key = "fluid.viscosity", lower = "0 cP", upper = "9 cP"', r"values\[0\].lower: .*must be > 0"),
        ('key = "fluid.density", lower = 1, upper = 2', "no value to start from"),
        ('key = "fluid.inlets.pressure", lower = 1, upper = 2', r"is a list of 1. Choose one"),
        ('key = "mesh.layers", lower = 1, upper = 2', "is a setting"),
    ],
)
def test_a_bad_choice_of_values_is_refused(read, value, message):
    with pytest.raises(ValueError, match=message):
        read("outflow at outlet (mL/s)\n3\n", PIPE + f"\n[fit]\nvalues = [{{{value}}}]\n")
