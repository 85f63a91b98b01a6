"""Shells on flat cells, against the closed forms and published values of the smooth surfaces."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
import shell_benchmarks as demo
from tubes import flat_tube

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes


def tube_extremes(folder, size, thickness, is_surface=False, smooth=True):
    """The least and greatest swelling and hoop stress, over their exact values, on the middle half of a tube."""
    path = vessel_meshes.write(folder / "tube.msh", vessel_meshes.tube(1, 6), size, order=1)
    wall = ps.Midsurface.from_boundary(ps.read_mesh(path), "wall", smooth=smooth and not is_surface)
    wall = ps.Midsurface.from_mesh(wall.mesh) if is_surface else wall
    shell = ps.NaghdiShell(wall, thickness, ps.Elastic(1e6, 0), pressure=1, bcs=[ps.Clamped("on_boundary")])
    state, space = ps.StaticSolver(shell).solve(), fd.FunctionSpace(wall.mesh, "DG", 2, variant="equispaced")
    x, y, z = wall.x
    outward, hoop = (fd.as_vector(vector) / fd.sqrt(x**2 + y**2) for vector in ([x, y, 0], [-y, x, 0]))
    ratios = [fd.dot(state.displacement, outward) * 1e6 * thickness]
    ratios += [fd.dot(hoop, state[f"{face}_stress"] * hoop) * thickness for face in ("inner", "outer")]
    height, swelling, *stresses = (fd.Function(space).interpolate(e).dat.data_ro for e in (z, *ratios))
    is_inner = np.abs(height - 3) < 1.5
    return [(values[..., is_inner].min(), values[..., is_inner].max()) for values in (swelling, np.array(stresses))]


@pytest.mark.parametrize("is_surface", [False, True])
@pytest.mark.parametrize("thickness", [0.02, 0.1])
def test_a_tube_obeys_laplace_at_every_point(tmp_path, thickness, is_surface):
    swelling, stress = tube_extremes(tmp_path, 0.25, thickness, is_surface)
    assert swelling == pytest.approx((1, 1), abs=0.03)
    assert stress == pytest.approx((1, 1), abs=0.1)


def test_the_polyhedron_bends_at_its_facets(tmp_path):
    (least, greatest), _ = tube_extremes(tmp_path, 0.25, 0.02, smooth=False)
    assert greatest - least > 0.5


def on_flat_cells(name, theory, cells):
    """A benchmark, of whose chart only the vertices are kept."""
    from_chart, charts = ps.Midsurface.from_chart, []

    def sampled(plane, chart):
        charts.append(from_chart(plane, chart, degree=1))
        return ps.Midsurface.from_mesh(charts[0].mesh)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ps.Midsurface, "from_chart", sampled)
        shell, point, direction = demo.CASES[name].build(demo.SHELLS[theory], cells)
    value = ps.StaticSolver(shell).solve().probe("displacement", charts[0].position(point)) @ direction
    # A pressure acts along the normal, which a mesh does not take from the chart.
    return value * (np.sign(fd.assemble(charts[0].signs * shell.surface.signs * shell.dx)) if "hyperb" in name else 1)


def on_curved_cells(name, theory, cells, degree):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ps.Midsurface, "from_chart", partial(ps.Midsurface.from_chart, degree=degree))
        return demo.solve(name, theory, cells)[1]


MESHES = [(3, 2), (4, 2), (6, 4), (12, 4), (16, 4)]
"""Cells along a side, and the degree of the curved ones. On the coarsest, quartic cells beat any quadratic ones."""


@pytest.mark.parametrize(
    ("cells", "degree", "theory"),
    [(8, 4, "naghdi"), *(pytest.param(*mesh, t, marks=pytest.mark.slow) for mesh in MESHES for t in demo.SHELLS)],
)
def test_the_benchmarks_are_within_3_per_cent_wherever_curved_cells_are_within_1(cells, degree, theory):
    errors = {}
    for name, case in demo.CASES.items():
        reference = getattr(case, theory)
        if reference and abs(on_curved_cells(name, theory, cells, degree) / reference - 1) < 0.01:
            errors[name] = on_flat_cells(name, theory, cells) / reference - 1
    assert errors
    assert {name: error for name, error in errors.items() if abs(error) > 0.03} == {}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_volume", [True, False])
def test_the_levels_of_a_hierarchy_keep_the_smooth_surface(shared_folder, is_volume):
    coarse = ps.read_mesh(flat_tube(shared_folder, 0.6, 2)) if is_volume else fd.UnitIcosahedralSphereMesh(1)
    for mesh in fd.MeshHierarchy(coarse, 2):
        surface = ps.Midsurface.from_boundary(mesh, "wall") if is_volume else ps.Midsurface.from_mesh(mesh)
        points = (surface.mesh.coordinates if is_volume else surface.shape).dat.data_ro
        # The flat facets are up to 0.05 off.
        assert np.linalg.norm(points[:, : 3 - is_volume], axis=1) == pytest.approx(1, abs=3e-3)
