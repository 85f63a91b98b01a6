"""`poroshell init`, from a mesh and from svMultiPhysics's solver.xml."""

import numpy as np
import pytest
from case_samples import pipe

import firedrake_poroshell as ps
from firedrake_poroshell.__main__ import main
from firedrake_poroshell.meshing import vessel_meshes

FACES = "".join(
    f'<Add_face name="{name}"><Face_file_path> mesh/faces/{name}_file.vtp </Face_file_path></Add_face>'
    for name in ("in", "out", "side", "skin")
)
SOLVER = f"""<?xml version="1.0"?>
<svMultiPhysicsFile version="0.1">
<GeneralSimulationParameters>
  <Number_of_time_steps> 400 </Number_of_time_steps> <Time_step_size> 4D-3 </Time_step_size>
</GeneralSimulationParameters>
<Add_mesh name="m">
  <Mesh_file_path> mesh/all.vtu </Mesh_file_path> <Mesh_scale_factor> 0.1 </Mesh_scale_factor> {FACES}
</Add_mesh>
<Add_equation type="CMM">
  <Fluid_density> 1.05 </Fluid_density> <Viscosity model="Constant"> <Value> 0.04 </Value> </Viscosity>
  <Solid_density> 1.2 </Solid_density> <Poisson_ratio> 0.5 </Poisson_ratio> <Force_z> -981 </Force_z>
  <Shell_thickness> 0.05 </Shell_thickness> <Elasticity_modulus> 4e6 </Elasticity_modulus>
  <Add_BC name="in">
    <Type> Dirichlet </Type> <Time_dependence> Unsteady </Time_dependence> <Profile> Parabolic </Profile>
    <Temporal_values_file_path> in.flow </Temporal_values_file_path> <Impose_flux> true </Impose_flux>
  </Add_BC>
  <Add_BC name="out">
    <Type> Neu </Type> <Time_dependence> RCR </Time_dependence>
    <RCR_values>
      <Capacitance> 2e-5 </Capacitance> <Distal_resistance> 1500 </Distal_resistance>
      <Proximal_resistance> 100 </Proximal_resistance> <Distal_pressure> 30 </Distal_pressure>
    </RCR_values>
  </Add_BC>
  <Add_BC name="side"> <Type> Neu </Type> <Time_dependence> Coupled </Time_dependence> </Add_BC>
  <Add_BC name="skin"> <Type> CMM </Type> <Prestress_file_path> old.vtu </Prestress_file_path> </Add_BC>
</Add_equation>
<Add_equation type="heatF"/>
</svMultiPhysicsFile>
"""


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.flow").write_text("3 2\n0 -1\n0.4 -5\n0.8 -1\n")


def test_a_membrane_case_is_carried_over_in_si_and_the_rest_is_listed(tmp_path, capsys):
    (tmp_path / "solver.xml").write_text(SOLVER)
    assert main(["init", "solver.xml", "--output", "new/case.toml"]) == 0
    case = ps.Case.read("new/case.toml")
    (inlet,), (outlet,), material = case.fluid.inlets, case.fluid.outlets, case.wall.material
    circuit = outlet.windkessel
    values = [case.fluid.viscosity.to("Pa s"), case.fluid.density.to("kg/m^3"), material.density.to("kg/m^3")]
    values += [material.young.to("Pa"), case.wall.thickness.to("m"), outlet.distal_pressure.to("Pa")]
    values += [circuit.proximal.to("Pa s/m^3"), circuit.capacitance.to("m^3/Pa"), circuit.distal.to("Pa s/m^3")]
    values += [time.to("s") for time in (case.time.step, case.time.until, case.time.period)]
    assert values == pytest.approx([4e-3, 1050, 1200, 4e5, 5e-4, 3, 1e7, 2e-10, 1.5e8, 4e-3, 1.6, 0.8], abs=0, rel=1e-9)
    assert (case.mesh.units, inlet.face, inlet.profile, case.wall.face) == (
        "mm",
        "in_file",
        "poiseuille",
        ["skin_file"],
    )
    assert (case.time.initial_pressure.number, circuit.initial_pressure.number) == (0, 0)
    assert (inlet.flow.file.resolve(), inlet.flow.units, inlet.flow.scale) == (tmp_path / "in.flow", "cm^3/s", -1)
    for text in (capsys.readouterr().out, (tmp_path / "new/case.toml").read_text()):
        assert [word for word in ("Force_z = -981", "old.vtu", "'side' has no", "heatF") if word not in text] == []


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (SOLVER.replace('"CMM"', '"FSI"'), [], "of type 'FSI'"),
        (SOLVER.replace("Constant", "Cassons"), [], "viscosity is 'cassons'"),
        (SOLVER[:-30], [], "cut short"),
        (SOLVER, ["--units", "mm"], "suits --units cm"),
        (SOLVER, ["--size", "1"], "takes no --size"),
    ],
    ids=["solid", "casson", "cut", "units", "size"],
)
def test_what_cannot_be_converted_is_refused(tmp_path, capsys, text, flags, message):
    (tmp_path / "solver.xml").write_text(text)
    assert (main(["init", "solver.xml", *flags]), (tmp_path / "case.toml").exists()) == (1, False)
    assert message in capsys.readouterr().err


def test_a_volume_keeps_its_names_and_is_scaled_to_its_inlet(tmp_path):
    pipe(tmp_path)
    flags = ["init", "meshes/tube.msh", "--units", "cm"]
    assert (main(flags), main([*flags, "--overwrite"])) == (1, 0)
    case = ps.Case.read("case.toml")
    assert (case.wall.face, case.fluid.inlets[0].face, case.fluid.outlets[0].face) == ("wall", "inlet", "outlet")
    assert case.fluid.inlets[0].flow.mean.to("mL/s") == pytest.approx(23 * np.pi, rel=0.01)


@pytest.mark.slow
def test_a_volume_with_no_names_gets_some(tmp_path):
    import meshio

    mesh = meshio.read(vessel_meshes.write(tmp_path / "tube.msh", vessel_meshes.tube(1, 4), 0.6, order=1))
    meshio.write_points_cells("bare.vtu", mesh.points, [("tetra", mesh.get_cells_type("tetra"))])
    assert main(["init", "bare.vtu", "--units", "mm", "--wall", "rigid"]) == 0
    case = ps.Case.read("case.toml")
    assert (case.mesh.find_caps, case.fluid.inlets[0].face, case.check(until=1).steps >= 160) == (True, "cap_1", True)
