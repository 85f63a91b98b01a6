"""Layers, membranes and cakes in a case file."""

import re
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest
from case_samples import reported, table
from large_shells import MIRRORS, quarter_tube, swelling

import firedrake_poroshell as ps
from firedrake_poroshell.internals import owned_cell_nodes
from firedrake_poroshell.meshing import FibreWedge, layers

(TEXT,) = re.findall(r"```toml\n(.*?)```", (Path(__file__).parents[2] / "docs/layers.md").read_text("utf-8"), re.DOTALL)


def case(folder, text=TEXT):
    (folder / "case.toml").write_text(text, encoding="utf-8")
    return ps.Case.read(folder / "case.toml")


@pytest.mark.slow
def test_the_manuals_fibre_in_millimetres_is_the_model_in_si(tmp_path):
    wedge, metres = (FibreWedge(s * np.linspace(0, 20, 5), s * 0.5, inside=layers(0.002, 0.3)) for s in (1, 1e-3))
    wedge.write(tmp_path / "wedge.msh")
    found = case(tmp_path).run(out := tmp_path / "out")

    mesh, mirrors = ps.read_mesh(metres.write(tmp_path / "si.msh")), [ps.Symmetry(*p) for p in wedge.planes.items()]
    materials = [ps.Elastic(2e9, 0.3), ps.Orthotropic((4e8, 2e8), 0.2, 1e8, (0, 0, 1))]
    surface, supports = ps.Midsurface.from_boundary(mesh, "wall"), [*mirrors, ps.Clamped(["inlet", "outlet"])]
    shell = ps.NaghdiShell(surface, [1e-5, 5e-5], materials, bcs=supports, degree=3)
    wall = ps.BiotShell(shell, [ps.Pores(0.9, 1e-9, own, 1e-3) for own in (1e-17, 1e-15)], ps.Leaky(1e-9), ps.Drained())
    fluid = ps.Stokes(mesh, 1e-3, [ps.FlowRate("inlet", 3e-9), ps.Pressure("outlet", 5e4), *mirrors])
    bcs = [
        ps.Concentration("inlet", 2.0),
        ps.Filtrate(),
        ps.Skin("inner", 1e-7, 0.9),
        ps.Cake("inner", 1e11, 0.8, 1e-4),
    ]
    data = {"partition": [0.5, 1], "uptake": [0, 0.01], "name": "protein"}
    model = ps.Solute(ps.FluidShell(fluid, wall), 1e-9, [1e-10, 5e-10], [0.2, 0], bcs, **data)
    state, row = ps.TimeStepper(model, 60, scheme="bdf2").run(300), table(out)
    assert row["seepage from the outer face (µL/min)"][-1] == pytest.approx(6e10 * state.seepage("outer"), rel=1e-3)
    assert row["protein in the inner cake (µmol)"][-1] == pytest.approx(
        1e6 * state.solute_amount("protein_cake"), rel=1e-3
    )
    for name in ("layer_1_wall_protein", "layer_2_von_mises"):
        assert found.probe(name, (0.5, 0, 9)) == pytest.approx(state.probe(name, (5e-4, 0, 9e-3)), rel=1e-3)
    assert reported(out, "protein:")[0] < 1e-5


def test_layers_survive_a_round_trip(tmp_path):
    first = case(tmp_path, TEXT.replace('"10 µm"', "{of_radius = 0.02}"))
    first.write(tmp_path / "again.toml")
    again = ps.Case.read(tmp_path / "again.toml")
    assert (again.wall, again.solutes, again.fluid) == (first.wall, first.solutes, first.fluid)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"50 µm"', '"-50 µm"', r"thickness\[1\]: In layer 2: The length must be >"),
        ("[0.2, 0]", "[0.2]", "reflection: It has no entry for layer 2"),
        ('"1e-15 m^2"', '"1e-15 m^2", "1 m^2"', "permeability: It has an entry for layer 3"),
        ("young_across", "young_acros", 'In layer 2: There is no such key. Did you mean "young_across"'),
        ('model = "orthotropic", ', "", 'direction: This needs model = "orthotropic"'),
    ],
)
def test_a_bad_layer_is_named(tmp_path, old, new, words):
    with pytest.raises(ValueError, match=words):
        case(tmp_path, TEXT.replace(old, new))


@pytest.mark.slow
def test_a_membrane_follows_the_shear_of_the_mean_flow(tmp_path):
    FibreWedge(np.linspace(0, 20, 5), 0.5, inside=layers(0.002, 0.3)).write(tmp_path / "wedge.msh")
    (tmp_path / "flow.csv").write_text("time,flow\n0,3\n30,4\n60,3\n90,2\n120,3\n")
    curve = '{at_shear = ["0 Pa", "2 Pa", "10 Pa"], values = [1, 2, 10], units = "nm/(kPa s)"}'
    text = TEXT[: TEXT.index("[[solutes]]")].replace('"1 µm/(kPa s)"', curve)
    state = case(tmp_path, text.replace('"3 µL/s"', '{file = "flow.csv", units = "µL/s"}')).run(
        tmp_path / "out", until=120
    )
    shear, area = 4e-3 * 120 * 3e-9 / (np.pi * 5e-4**3), np.pi * 20 / 120
    flux = state.transmembrane_pressure / (1e12 / shear + 1e9 + 5e7)
    assert state.seepage("outer") == pytest.approx(1e3 * flux * area, rel=0.02)
    with pytest.raises(ValueError, match="at_shear: It must rise"):
        case(tmp_path, text.replace('"10 Pa"', '"1 Pa"'))


BALLOON = """version = 1

[mesh]
file = "tube.msh"
units = "mm"

[wall]
thickness = ["0.02 mm", "0.02 mm", "0.02 mm"]
pressure = "3 kPa"
supports = [{edge = "on_boundary", kind = "symmetry", normal = [0, 0, 1]}]
material = [
    {model = "neo_hookean", shear_modulus = "50 kPa"},
    {model = "mooney_rivlin", c1 = "10 kPa", c2 = "0.02 MPa", bulk_modulus = "1 MPa"},
    {model = "holzapfel_gasser_ogden", shear_modulus = "8 kPa", k1 = "0.3 MPa", k2 = 5, fibre_angle = 30},
]
"""


@pytest.mark.slow
def test_hyperelastic_layers_in_millimetres_are_the_model_in_si(tmp_path):
    """The polygon swells less than the circle, by 1.85% with 16 sides and 0.12% with 64."""
    tube = fd.CylinderMesh(64, 8, radius=1, depth=1)
    meshio.write_points_cells(
        tmp_path / "tube.vtu", tube.coordinates.dat.data_ro, {"triangle": owned_cell_nodes(tube.coordinates)}
    )
    found = case(tmp_path, BALLOON.replace("tube.msh", "tube.vtu")).run(tmp_path / "out")
    materials = [
        ps.NeoHookean(5e4),
        ps.MooneyRivlin(1e4, 2e4, bulk_modulus=1e6),
        ps.HolzapfelGasserOgden(8e3, 3e5, 5, 30),
    ]
    shell = ps.NaghdiShell(quarter_tube(1e-3, 2e-4), [2e-5] * 3, materials, pressure=3e3, bcs=MIRRORS)
    assert found.probe("displacement", (1, 0, 0.5))[0] == pytest.approx(
        1e3 * swelling(ps.StaticSolver(shell).solve()), rel=2e-3
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (", k2 = 5", "", r"k2(?s:.*)needed for a holzapfel_gasser_ogden material"),
        (
            'shear_modulus = "50 kPa"',
            'shear_modulus = "50 kPa", poisson = 0.5',
            r'poisson(?s:.*)needs model = "elastic"',
        ),
        ("k2 = 5", "k2 = 5, dispersion = 0.5", "dispersion"),
    ],
)
def test_a_hyperelastic_materials_keys_are_checked(tmp_path, old, new, words):
    (tmp_path / "tube.msh").touch()
    with pytest.raises(ValueError, match=words):
        case(tmp_path, BALLOON.replace(old, new))
