"""Tables as people save them, and data that follow them without lag."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import firedrake_poroshell as ps

PLAIN = "0 1.5\n0.25 -2\n1.0 15e-1\n"
FILES = {
    "SimVascular": PLAIN.encode(),
    "with its counts": f"3   16\n{PLAIN}".encode(),
    "Fortran": b"  0.0D0\t1.5D+00\r\n 2.5D-1\t-2.0D0 \r\n1.0D0\t1.5D0\r\n\r\n",
    "titled CSV": 'Patient 12, run 3\n\n"time (s)","flow (cm³/s)"\n0,1.5,\n"0.25", -2\n1.0,1.5'.encode("utf-8-sig"),
    "semicolons": "Débit 2\nt;Q\n0;1,5\n0,25;−2\n1,0;1,5\n".encode("utf-16"),
    "quoted commas": b't,Q\n0,"1,5"\n"0,25",-2\n1,"1,5"\n',
    "tabs and commas": "t\tQ\n0\t1,5\n0,25\t-2\n1\t1,5\n".encode("utf-16-le"),
    "numbers in the title": f"2024 study\n12 leads, 3 runs\n#NOTE! See below\n####\n{PLAIN}".encode(),
    "three decimals": b"0,000;1,500\n0,250;-2,000\n1,000;1,500\n",
    "comments": "% é\r0, 1.5 # start\r// more\r0.25, -2\r1, 1.5\r".encode("latin-1"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_table_however_it_was_saved(tmp_path, name):
    (tmp_path / "flow.txt").write_bytes(FILES[name])
    t = fd.Constant(0.0)
    waveform = ps.read_waveform(tmp_path / "flow.txt", time=t, scale=-2)
    for now, value in [(0, 1.5), (0.125, -0.25), (0.25, -2), (1, 1.5), (7.25, -2), (-0.375, -0.25)]:
        t.assign(now)
        assert float(waveform) == pytest.approx(-2 * value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t q\n0 1\n0.5 2\n0.4 3\n", "line 4 has 0.4 after 0.5"),
        ("0 1\n0.5 2\n0.5 3\n", "line 3 has 0.5 after 0.5"),
        ("0,0,1,5\n0,5,2,5\n", "line 1 has 4 number"),
        ("t q p\n0 1 2\n1 2 3\n", "line 2 has 3 number"),
        ("0 1\n0.5 oops\n1 2\n", "line 2 has 'oops'"),
        ("0 NaN\n0.5 1\n1 2\n", "line 1 has 'NaN'"),
        ("0;1,500\n0.5;2\n", "comma is ambiguous"),
        ('ms,Pa\n0,"10,930"\n200,950\n', "line 2 has 10,930, whose comma is ambiguous"),
        ("ms;Pa\n0;950\n1.200;10.930\n", r"line 3 has 1\.200, whose point is ambiguous"),
        ("t,q\n0,1.5,start\n0.5,2\n1,1.5\n", "line 2 has 'start'"),
        ("t,q\n0,missing\n0.5,2\n1,1.5\n", "line 2 has 'missing'"),
        ("t,q\nabout 0,1\n0.5,2\n1,1.5\n", "line 2 has 'about 0'"),
        ("t,q\nnull,1\n0.5,2\n1,1.5\n", "line 2 has 'null'"),
        ("t,q\n#REF!,1\n0.5,2\n1,1.5\n", "line 2 has '#REF!'"),
        ("0,1\n#N/A,9\n1,1\n", "line 2 has '#N/A'"),
        ("0\t1\n#DIV/0!\t#DIV/0!\n1\t1\n", "line 2 has '#DIV/0!'"),
        ("0;1\n###;9\n1;1\n", "line 2 has '###'"),
        ("4 16\n0 1\n0.5 2\n1 1\n", "counts 4 rows where 3 follow"),
        ("2 16\n3 1\n4 2\n", "line 1 could be the first time"),
        ("0 1\n1 1e999\n", "line 2 is not finite"),
        ("time flow\n", "at least two rows"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, message):
    (tmp_path / "flow.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        ps.read_waveform(tmp_path / "flow.txt", time=fd.Constant(0))


@pytest.mark.parametrize("text", ["0 10.930\n1 16.600\n", "0;10,9300\n1;16,600\n", "0;10.9300\n1;16.600\n"])
def test_three_decimals_that_are_not_in_doubt(tmp_path, text):
    (tmp_path / "flow.txt").write_text(text)
    assert float(ps.read_waveform(tmp_path / "flow.txt", time=fd.Constant(0))) == pytest.approx(10.93)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_table_that_does_not_close_is_warned_of_once_it_repeats():
    t = fd.Constant(1.0)
    ramp, pulse = (ps.read_waveform(([0, 0.5, 1], [0, 1, last]), time=t) for last in (2, 0.01))
    t.assign(1.25)
    with pytest.warns(UserWarning, match="jumps from 2 to 0"):
        float(ramp)
    assert [float(ramp), float(pulse)] == pytest.approx([0.5, 0.5])


@pytest.mark.filterwarnings("ignore:The waveform .* jumps")
@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.sampled_from(list(FILES.values())), st.integers(0, 60), st.integers(0, 60), st.binary(max_size=3))
def test_a_damaged_file_is_read_or_named(tmp_path_factory, data, start, length, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.flow"
    path.write_bytes(data[:start] + junk + data[start + length :])
    try:
        assert np.isfinite(float(ps.read_waveform(path, time=fd.Constant(0.3))))
    except ValueError as error:
        assert str(error).startswith(f"Cannot read the waveform {path}: ")


def channel(*bcs):
    return ps.Stokes(fd.UnitSquareMesh(4, 4), 1, [*bcs, ps.Pressure(2, 0), ps.NoSlip([3, 4])])


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("error:The mean inflow", "ignore:The waveform jumps")
def test_flows_and_loads_follow_with_no_lag():
    t = fd.Constant(0.0)
    ramp = ps.read_waveform(([0, 0.3], [0, 3]), time=t)
    flows = []
    ps.TimeStepper(channel(ps.FlowRate(1, inflow=2 * ramp)), 0.1, t).run(
        0.7, callback=lambda s: flows.append(s.flux(2))
    )
    assert flows == pytest.approx([2, 4, 6, 2, 4, 6, 2])

    unit = ps.StaticSolver(channel(ps.Pressure(1, 1))).solve().flux(2)
    stepper = ps.TimeStepper(channel(ps.Pressure(1, ps.read_waveform(np.exp, time=t))), 0.5, t.assign(0))
    assert [stepper.step().flux(2) for _ in range(2)] == pytest.approx(unit * np.exp([0.5, 1]))


def test_slips_are_pointed_out():
    t = fd.Constant(0.0)
    model = channel(ps.FlowRate(1, inflow=ps.read_waveform(([0, 0.1, 1], [1, -1, 0]), time=t)))
    with pytest.warns(UserWarning, match="mean inflow on 1 is negative"):
        ps.TimeStepper(model, 0.1, t)
    assert float(t) == 0
    with pytest.raises(ValueError, match="the same Constant as time"):
        ps.TimeStepper(model, 0.1)
    with pytest.raises(TypeError, match="only a TimeStepper can take"):
        ps.StaticSolver(channel(ps.FlowRate(1, inflow=np.sin)))
    with pytest.raises(TypeError, match="must take the time alone"):
        channel(ps.FlowRate(1, inflow=lambda x, y: x))
    with pytest.raises(ValueError, match="entry 2 has 1 after 1"):
        ps.read_waveform(([0, 1, 1], [0, 1, 2]), time=t)


def test_a_plain_function_follows_each_stepper_that_uses_it():
    model = channel(ps.FlowRate(1, lambda t: np.interp(t, [0, 1], [0, 3])))
    fast, slow = ps.TimeStepper(model, 0.2), ps.TimeStepper(model, 0.1)
    assert [-stepper.step().flux(1) for stepper in (fast, slow, fast)] == pytest.approx([0.6, 0.3, 1.2])
