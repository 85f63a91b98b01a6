"""Fourier coefficients in the layouts of SimVascular and VaSP, against the sums that they stand for."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_poroshell as ps

PERIOD = 0.8
COLUMNS = "2\t0\n-0.5\t0.75\n0.25\t-0.125\n"
MODES = "3\n0.5 0.0\n-0.5 -0.75\n2.5E-01 1.25E-01\n"
FILES = {
    "svMultiPhysics": f"0.0 0.8\n1.5 0.0\n{MODES}",
    "svFSI": f"  0.0000\n  0.8000\n  1.5D+00\n  0.0E+00\n  {MODES}",
    "titled, with decimal commas": "Inlet\n0;0,8\n1,5;0\n3;\n0,5;0\n-0,5;-0,75\n0,25;0,125\n",
    "VaSP's flow": f"# period_ms = 800\n{COLUMNS}",
    "VaSP's pressure": f"# Period = :0.8\n{COLUMNS}",
    "among other notes": f"# Qavg_mls= 6.7 period_ms= 800\nAn Bn\n{COLUMNS}",
    "with a unit": f"% period: 800 ms\r\n{COLUMNS}",
}


def expected(time):
    angle = 2 * np.pi * time / PERIOD
    return 2 - 0.5 * np.cos(angle) + 0.75 * np.sin(angle) + 0.25 * np.cos(2 * angle) - 0.125 * np.sin(2 * angle)


def read(folder, text, times=(0, 0.13, 0.57, 2.9), **options):
    (folder / "flow").write_text(text, encoding="utf-8")
    waveform = ps.read_waveform(folder / "flow", time=(t := fd.Constant(0.0)), **options)
    return waveform.period, np.array([(t.assign(now), float(waveform))[1] for now in times]), np.array(times)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*FILES, "with no period"])
def test_each_layout(tmp_path, name):
    period, values, times = read(tmp_path, FILES.get(name, COLUMNS), scale=-3, period=None if name in FILES else PERIOD)
    assert period == pytest.approx(PERIOD)
    assert values == pytest.approx(-3 * expected(times), rel=1e-12)


def test_a_start_and_a_slope(tmp_path):
    _, values, times = read(tmp_path, f"0.3 0.8\n1.5 0.02\n{MODES}", (0.3, 0.5, 1.6))
    assert values == pytest.approx(expected(times - 0.3) + 0.02 * np.array([0, 0.2, 0.5]), rel=1e-12)


@pytest.mark.parametrize(
    "rows", ["0 0\n0.4 1\n0.8 0\n", "1 0\n1.4 1\n1.8 0\n", "-0.8 0\n-0.4 1\n0 0\n", "3 0\n0 0\n0.4 1\n0.8 0"]
)
def test_a_table_of_times_that_states_its_period_is_still_one(tmp_path, rows):
    start = float(rows.splitlines()[-3].split()[0])
    assert read(tmp_path, f"# period = 0.8\n{rows}", (start + 0.1,))[1] == pytest.approx([0.25])


@pytest.mark.parametrize(
    ("text", "period", "message"),
    [
        (COLUMNS + "0.1 0.1", None, "from line 1 on. If these are Fourier coefficients, give period="),
        (f"# period = 800 beats\n{COLUMNS}", None, "line 1 must state one positive period"),
        (f"# period = 0.8\n# period_ms = 900\n{COLUMNS}", None, "line 2 must state one"),
        (f"# period = 1,200\n{COLUMNS}", None, "line 1 must state one"),
        (f"# period = 0.8\n{COLUMNS}0.1 n/a\n", None, "line 5 has 'n/a'"),
        (f"# period = 0.8\nmean 0.0x\n{COLUMNS}0.1\n", None, "line 6 has 1 number"),
        ("# period = 0.8\n0.8 0\n0.4 1\n0 0\n", None, "line 2 could start a table of times, or one of Fourier"),
        ("# period = 0.8\n-5 0\n-1 2\n0.1 0\n", None, "line 2 could start"),
        ("0 0\n0.4 1\n0.8 0\n", 0.8, "it is a table of times"),
        ("0 1\n0.4 2\n0.8 1\n", 0.8, "first row is the mean and a 0"),
        (FILES["svFSI"], 0.9, "its period is 0.8"),
        (FILES["svMultiPhysics"] + "1 1\n", None, "line 3 counts 3 Fourier modes where 4 follow"),
        (FILES["svMultiPhysics"].replace("0.8", "0"), None, "line 1 has the period 0"),
        (FILES["svMultiPhysics"].replace("-0.75", "1e999"), None, "line 5 is not finite"),
        ("0 1\n0.5 2\n1\n2 1\n", None, "line 4 would be the mean"),
        (COLUMNS, -1, "must be positive"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, text, period, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, period=period)
