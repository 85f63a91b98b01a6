"""A resume keeps every ParaView file from before its checkpoint, and none from after it."""

import re
from xml.etree import ElementTree

import channel_job
import firedrake as fd
import pytest
import vtk
from channel_job import job, times, until_step

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def contents(folder, numbers):
    return [(folder / "fluid" / f"fluid_{number}.vtu").read_bytes() for number in numbers]


def without_stamps(folder):
    """As earlier releases wrote them."""
    for path in folder.rglob("*.vtu"):
        path.write_bytes(path.read_bytes().rpartition(b"<!-- time")[0])


def rewritten(change):
    return lambda path: path.write_text(change(path.read_text()))


READABLE = {
    "untouched": lambda path: None,
    "saved by an XML tool": lambda path: ElementTree.parse(path).write(path, encoding="utf-16"),
    "reordered": rewritten(lambda text: re.sub(r'timestep="(.*?)" file="(.*?)" /', r"file='\2' timestep='\1'/", text)),
    "rounded up": rewritten(lambda text: text.replace('"0.2"', '"0.20000000000001"')),
}
DAMAGED = {
    "missing": lambda path: path.unlink(),
    "empty": rewritten(lambda text: ""),
    "cut short": rewritten(lambda text: text[: text.index("fluid_1")]),
    "garbled": lambda path: path.write_bytes(bytes(range(256))),
    "without its first entry": rewritten(lambda text: re.sub("<DataSet.*", "", text, count=1)),
}
RESCALED = {"in other units": rewritten(lambda text: text.replace('timestep="0.', 'timestep="'))}


@pytest.mark.parametrize(
    ("damage", "is_old"), [*((name, False) for name in READABLE | DAMAGED | RESCALED), *((n, True) for n in READABLE)]
)
def test_the_series_is_whole_whatever_happened_to_its_index(tmp_path, damage, is_old):
    until_step(job(tmp_path, checkpoint_every=2), 3)
    if is_old:
        without_stamps(tmp_path)
    before = contents(tmp_path, range(3))
    (READABLE | DAMAGED | RESCALED)[damage](tmp_path / "fluid.pvd")
    resumed = job(tmp_path)
    assert len(list((tmp_path / "fluid").iterdir())) == 3
    resumed.run(0.4)
    assert times(tmp_path) == [0, 0.1, 0.2, 0.3, 0.4]
    assert contents(tmp_path, range(3)) == before


@pytest.mark.parametrize("damage", DAMAGED)
def test_files_that_nothing_dates_are_kept_with_a_warning(tmp_path, damage):
    job(tmp_path).run(0.2)
    without_stamps(tmp_path)
    before = contents(tmp_path, range(3))
    DAMAGED[damage](tmp_path / "fluid.pvd")
    for until in (0.3, 0.4):
        with pytest.warns(UserWarning, match=r"fluid\.pvd does not list"):
            job(tmp_path).run(until)
    assert times(tmp_path)[-2:] == [0.3, 0.4]
    assert contents(tmp_path, range(3)) == before


def test_a_resume_may_add_and_drop_series(tmp_path):
    until_step(job(tmp_path, checkpoint_every=2), 3)
    before = contents(tmp_path, range(3))
    job(tmp_path, fields=["wall_shear_stress"]).run(0.4)
    assert (times(tmp_path), times(tmp_path, "shear")) == ([0, 0.1, 0.2], [0.2, 0.3, 0.4])
    job(tmp_path, fields=["pressure", "wall_shear_stress"]).run(0.5)
    assert (times(tmp_path)[:3], times(tmp_path)[-1]) == ([0, 0.1, 0.2], 0.5)
    assert times(tmp_path, "shear") == [0.2, 0.3, 0.4, 0.5]
    assert contents(tmp_path, range(3)) == before


def test_a_half_written_frame_goes_and_a_lost_one_is_named(tmp_path):
    until_step(job(tmp_path, write_every=2, checkpoint_every=3), 4)
    index, last = tmp_path / "fluid.pvd", tmp_path / "fluid" / "fluid_2.vtu"
    index.write_text(re.sub(".*fluid_2.*\n", "", index.read_text()))
    last.write_bytes(last.read_bytes()[:500])
    (tmp_path / "fluid" / "fluid_0.vtu").unlink()
    with pytest.warns(UserWarning, match=r"missing or cut short, from fluid_0\.vtu"):
        job(tmp_path, write_every=2)
    assert [path.name for path in (tmp_path / "fluid").iterdir()] == ["fluid_1.vtu"]


def test_files_without_an_index_are_not_replaced_unasked(tmp_path):
    state = job(tmp_path).run(0.1)
    (tmp_path / "fluid.pvd").unlink()
    with pytest.raises(FileExistsError, match=r"fluid_0\.vtu"):
        ps.write_vtk(state, tmp_path)
    ps.write_vtk(state, tmp_path, overwrite=True)
    assert times(tmp_path) == [0.1]
    assert len(list((tmp_path / "fluid").iterdir())) == 1


def test_a_name_need_not_be_ascii(tmp_path):
    flow = ps.Stokes(channel_job.square(), 1.0, [ps.Velocity("on_boundary", fd.as_vector((1, 0)))])
    ps.write_vtk(ps.TimeStepper(ps.Solute(flow, 1.0, name="β2m"), 0.1).state, tmp_path)
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "fluid" / "fluid_0.vtu"))
    reader.Update()
    assert reader.GetOutput().GetPointData().HasArray("β2m")
