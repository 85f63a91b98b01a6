import csv

import pytest
import vessel as demo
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
