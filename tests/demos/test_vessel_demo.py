import csv

import pytest
import vessel as demo
from tubes import tube_file

from firedrake_poroshell.meshing import vessel_meshes


def test_a_heartbeat_in_the_built_in_carotid_resumes(tmp_path):
    # A slow flow allows long steps. The outlets are chosen to suit it.
    flags = ["--size", "0.8", "--scale", "0.1", "--dt", "0.0625", "--output", str(tmp_path)]
    demo.main([*flags, "--until", "0.5"])
    figures = demo.main([*flags, "--until", "1", "--resume"])
    assert figures["mass error"] < 1e-6
    assert figures["outflow 1"] + figures["outflow 2"] == pytest.approx(figures["outflow"])
    with (tmp_path / "steps.csv").open() as file:
        pressures = [float(row["inlet pressure"]) / 1333 for row in csv.DictReader(file)][1:]
    assert sum(pressures) / 16 == pytest.approx(93, abs=5)
    # The wall takes up some of so small a pulse.
    assert 20 < max(pressures) - min(pressures) < 40
    with pytest.raises(ValueError, match="Convert it with --scale"):
        demo.main([*flags, "--scale", "1e-6"])
    assert 0 < figures["largest OSI"] <= 0.5
    assert {path.name for path in tmp_path.iterdir()} >= {"vessel.png", "fluid.pvd", "wall.pvd", "averages"}
    assert (tmp_path / "vessel.png").stat().st_size > 200_000


def test_a_rigid_wall_stores_nothing_and_a_dry_one_leaks_nothing(tmp_path):
    flags = ["--size", "0.8", "--scale", "0.1", "--dt", "0.025", "--until", "0.125"]
    rigid, dry = (
        demo.main([*flags, "--wall-model", wall, "--output", str(tmp_path / wall)]) for wall in ("rigid", "dry")
    )
    assert rigid["outflow"] == pytest.approx(rigid["inflow"], rel=1e-9, abs=0)
    assert dry["outflow"] < 0.99 * dry["inflow"]
    assert dry["mass error"] < 1e-9
    assert ("largest displacement" in rigid, "leak" in dry) == (False, False)


def test_a_creeping_pulse_in_the_built_in_bifurcation(tmp_path, command_line):
    flags = ["--size", "0.6", "--until", "0.1", "--pressure", "10", "--output", str(tmp_path)]
    figures = demo.main([*flags, "--solver", "iterative", "-ksp_rtol", "1e-10"])
    assert figures["inflow"] == pytest.approx(figures["outflow"] + figures["into the wall"], rel=1e-8)
    # Laplace's law gives p R²/(E e) = 0.00095 for the trunk at this time. The junction bulges more.
    assert 0.00095 < figures["largest displacement"] < 0.004
    assert (tmp_path / "vessel.png").stat().st_size > 50_000


def test_the_demo_on_a_mesh_file_gives_poiseuille_flow_and_resumes(tmp_path):
    flags = ["--mesh", str(tube_file(tmp_path, 0.6, length=12)), "--wall", "3", "--outlets", "outlet", "--young", "1e9"]
    flags += ["--permeability", "1e-14", "--dt", "0.25", "--output", str(tmp_path / "out")]
    demo.main([*flags, "--until", "0.25"])
    figures = demo.main([*flags, "--until", "0.5", "--resume"])
    assert figures["outflow"] == pytest.approx(3.14159 * 2 / (8 * 0.035 * 12), rel=0.005)
    with (tmp_path / "out" / "steps.csv").open() as file:
        assert [float(row["time"]) for row in csv.DictReader(file)] == [0, 0.25, 0.5]
    with pytest.raises(ValueError, match="The facet names are: 'inlet', 'outlet', 'wall'"):
        demo.main([*flags, "--inlet", "top"])


def test_the_demo_on_a_scan_with_no_names_in_each_system_of_units(tmp_path):
    def unnamed(occ):
        vessel_meshes.tube(1, 5)(occ)
        return {}

    results, section = [], 3.14 * 2e-3**2
    for units, metre, pascal in (("m", 1, 1), ("cm", 1e2, 10), ("mm", 1e3, 1)):
        path = vessel_meshes.write(tmp_path / "scan.msh", unnamed, 0.7, order=1, scale=2e-3 * metre)
        # As SimVascular writes it, with the inflow negative.
        table = tmp_path / "in.flow"
        table.write_text(
            "".join(f"{t} {-speed * section * metre**3}\n" for t, speed in ((0, 0.1), (0.2, 0.3), (1, 0.1)))
        )
        resistance = 12e3 * pascal / (0.2 * section * metre**3)
        flags = ["--mesh", str(path), "--waveform", str(table), "--rcr", "0", "0", str(resistance), "--dt", "0.1"]
        figures = demo.main([*flags, "--until", "0.2", "--output", str(tmp_path / units), "--units", units])
        assert figures["mass error"] < 1e-6
        scales = {"inflow": metre**3, "inlet pressure": pascal, "largest displacement": metre, "leak": metre**3}
        results.append([figures[name] / scale for name, scale in scales.items()])
    assert results[1:] == [pytest.approx(results[0], rel=1e-5, abs=0)] * 2
    assert results[0][:2] == pytest.approx([0.3 * section, 18e3], rel=0.02)
    # Laplace's law for the rise above 93 mmHg, with the undrained and the drained modulus of a wall in its tissue.
    assert 1 / 3.3e6 < results[0][2] / ((18e3 - 12.4e3) * 2e-3**2 / 3.3e-4) < 1 / 2.2e6
