"""The sample meshes and the choice of faces, which the demos take from the package."""

import sys
from argparse import Namespace

import firedrake as fd
import pytest

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import choose_vessel
from firedrake_poroshell.meshing import layers, sample_vessel, write_fibres


def test_a_missing_gmsh_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(ImportError, match="pip install gmsh"):
        sample_vessel("tube", 0.8)
    with pytest.raises(ImportError, match="pip install gmsh"):
        write_fibres(tmp_path / "fibre.msh", [0, 1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: sample_vessel("aorta", 0.5), "must be one of 'tube'"),
        (lambda path: sample_vessel("tube", -0.5), "must be positive"),
        (lambda path: sample_vessel("tube", 0.5, layer=0.1), "order=1 and a layer"),
        (lambda path: layers(0, 0.3), "first must be positive"),
        (lambda path: write_fibres(path, [0]), "two or more distinct stations"),
        (lambda path: write_fibres(path, [0, 1], outside=[0.5], casing=1.4), "reach 1.5"),
    ],
)
def test_a_mesh_that_cannot_be_made_is_refused(make, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        make(tmp_path / "fibre.msh")


@pytest.mark.parallel([1, 2])
def test_faces_come_from_names_ids_or_creases():
    mesh = sample_vessel("tube", 0.7, order=1)
    assert choose_vessel(mesh, Namespace(), needs_outlets=False) == (mesh, ["wall"], ["inlet"], [])
    assert choose_vessel(mesh, Namespace())[1:] == (["wall"], ["inlet"], ["outlet"])
    assert choose_vessel(mesh, Namespace(find_caps=True))[1:] == (["wall"], ["inlet"], ["outlet"])
    assert choose_vessel(mesh, Namespace(inlet=["2"]))[1:] == (["wall"], [2], ["inlet"])
    with pytest.raises(ValueError, match="No cap is left"):
        choose_vessel(mesh, Namespace(find_caps=True, outlets=["inlet", "outlet"]))


def test_the_fluid_is_chosen_among_regions(tmp_path, capfd):
    mesh = ps.read_mesh(write_fibres(tmp_path / "fibre.msh", [0, 1, 2], around=8, casing=2.0))
    assert choose_vessel(mesh, Namespace(), needs_outlets=False)[0] is mesh
    assert "add --fluid" in capfd.readouterr().out
    for word in ("lumen", "1"):
        lumen = choose_vessel(mesh, Namespace(fluid=[word]), needs_outlets=False)[0]
        assert fd.assemble(1 * fd.dx(domain=lumen)) == pytest.approx(4 * 2**0.5)
