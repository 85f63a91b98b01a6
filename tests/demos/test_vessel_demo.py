import csv

import pytest
import vessel as demo
import vessel_meshes
from tubes import tube_file


def test_the_demo_on_its_own_mesh(tmp_path, command_line):
    figures = demo.main(
        ["--size", "0.6", "--until", "0.1", "--output", str(tmp_path), "--solver", "iterative", "-ksp_rtol", "1e-10"]
    )
    assert figures["inflow"] == pytest.approx(figures["outflow"] + figures["into the wall"], rel=1e-8)
    # Laplace's law gives p R²/(E e) = 0.00095 for the trunk at this time. The junction bulges more.
    assert 0.00095 < figures["largest displacement"] < 0.004
    assert {path.name for path in tmp_path.iterdir()} >= {"vessel.png", "fluid.pvd", "wall.pvd", "checkpoint.h5"}
    assert (tmp_path / "vessel.png").stat().st_size > 50_000


def test_the_demo_on_a_mesh_file_gives_poiseuille_flow_and_resumes(tmp_path):
    flags = ["--mesh", str(tube_file(tmp_path, 0.6, length=12)), "--wall", "3", "--outlets", "outlet", "--young", "1e9"]
    flags += ["--permeability", "1e-14", "--dt", "0.25", "--output", str(tmp_path / "out")]
    demo.main([*flags, "--until", "0.25"])
    figures = demo.main([*flags, "--until", "0.5", "--resume"])
    # Ends that are free of shear let a few per cent more through than a section of a longer tube would.
    assert figures["outflow"] == pytest.approx(1.03 * 3.14159 * 2 / (8 * 0.035 * 12), rel=0.03)
    with (tmp_path / "out" / "steps.csv").open() as file:
        assert [float(row["time"]) for row in csv.DictReader(file)] == [0, 0.25, 0.5]
    with pytest.raises(ValueError, match="The facet names are: 'inlet', 'outlet', 'wall'"):
        demo.main([*flags, "--inlet", "top"])


def test_the_demo_on_a_scan_with_no_names_in_each_system_of_units(tmp_path):
    def unnamed(occ):
        vessel_meshes.tube(1, 6)(occ)
        return {}

    results = []
    for units, metre, pascal in (("m", 1, 1), ("cm", 1e2, 10), ("mm", 1e3, 1)):
        path = vessel_meshes.write(tmp_path / "scan.msh", unnamed, 0.5, order=1, scale=2e-3 * metre)
        figures = demo.main(
            ["--mesh", str(path), "--units", units, "--until", "0.5", "--output", str(tmp_path / units)]
        )
        assert figures["mass error"] < 1e-9
        scales = {"outflow": metre**3, "leak": metre**3, "largest displacement": metre, "largest stress": pascal}
        results.append([figures[name] / scale for name, scale in scales.items()])
    assert results[1:] == [pytest.approx(results[0], rel=1e-6, abs=0)] * 2
    assert results[0][0] == pytest.approx(0.3 * 3.14 * 2e-3**2, rel=0.06)
    # Laplace's law for 40 mmHg and 0.3 mm, with the undrained and the drained modulus of a wall that cannot shorten.
    assert 1 / 3.07e6 < results[0][2] / (5333 * 2e-3**2 / 3e-4) < 1 / 2.2e6
