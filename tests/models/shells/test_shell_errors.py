"""Bad input to a shell or its solver gets an error that names the cause."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc

import firedrake_poroshell as ps

STEEL = ps.Elastic(1000.0, 0.3)


@pytest.fixture(scope="module")
def arch():
    return ps.Midsurface.from_chart(fd.UnitSquareMesh(3, 3), lambda s, y: (fd.sin(s), y, fd.cos(s)))


def clamped(surface, thickness=0.1, material=STEEL, load=(0, 0, 1), **options):
    return ps.NaghdiShell(surface, thickness, material, load=load, **{"bcs": [ps.Clamped(1)], **options})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: ps.Elastic(-1, 0.3), "young must be positive"),
        (lambda s: ps.Elastic(fd.Constant(np.nan), 0.3), "young must be finite"),
        (lambda s: ps.Elastic(1, 0.51), "poisson must be above -1 and below 0.5"),
        (lambda s: ps.Elastic("stiff", 0.3), "young must be a number"),
        (lambda s: ps.Pores(1.2, 0, 1, 1), "biot must be between 0 and 1"),
        (lambda s: ps.Pores(1, -1, 1, 1), "storage must be zero or positive"),
        (lambda s: ps.Pores(1, 0, 0, 1), "permeability must be positive"),
        (lambda s: clamped(s, thickness=0), "thickness must be positive"),
        (lambda s: clamped(s, thickness=0.1 - s.x[1] / 5), "thickness must be positive"),
        (lambda s: clamped(s, thickness=0.1 * (s.x[1] - 0.003)), "thickness must be positive"),
        (lambda s: clamped(s, thickness=(s.x[1] - 0.5) ** 2 - 1e-4), "thickness must be positive"),
        (lambda s: clamped(s, thickness=2.1), "twice the radius of curvature, which is 1 near"),
        (lambda s: clamped(s, load=(0, 1)), "load must be a vector of 3 components"),
        (lambda s: clamped(s, degree=0), "degree must be a whole number"),
        (lambda s: clamped(s, element="mitc"), "Unknown element 'mitc'"),
        (lambda s: clamped(s, bcs=[ps.Clamped(7)]), "The ids are: 1, 2, 3, 4"),
        (lambda s: clamped(s, bcs=[ps.NoSlip(1)]), "cannot take a NoSlip"),
        (lambda s: clamped(s, bcs=[ps.Symmetry(3, (1, 0, 0))]), "do not lie in a plane"),
        (lambda s: clamped(s, bcs=[ps.Symmetry(3, (0, 0, 0))]), "other than zero"),
        (lambda s: clamped(s, presure=1), "presure"),
        (lambda s: ps.Midsurface.from_chart(s.plane, lambda x, y: (x, y)), "three coordinates"),
        (lambda s: ps.Midsurface.from_chart(s.plane, lambda x, y: (x, x, x)), "no area near"),
        (lambda s: ps.Midsurface.from_mesh(fd.UnitCubeMesh(1, 1, 1)), "from_boundary"),
        (lambda s: ps.StaticSolver(clamped(s), solver_parameters="fast"), "Unknown preset 'fast'"),
        (lambda s: ps.StaticSolver(clamped(s, load=(0, 0, np.inf))).solve(), "load must be finite"),
    ],
)
def test_bad_input(arch, make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(arch)


def test_a_faceted_wall_that_is_too_thick():
    with pytest.raises(ValueError, match="radius of curvature"):
        ps.NaghdiShell(ps.Midsurface.from_mesh(fd.UnitIcosahedralSphereMesh(2)), 3.0, STEEL)


@pytest.mark.parallel([1, 2])
def test_nan_on_one_rank_is_named_on_all():
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(3, 3), lambda x, y: (x, y, 0))
    load = fd.Function(fd.VectorFunctionSpace(surface.mesh, "DG", 0))
    load.dat.data[: int(surface.mesh.comm.rank == 0)] = np.nan
    with pytest.raises(ValueError, match="load must be finite"):
        ps.StaticSolver(clamped(surface, load=load)).solve()


def test_a_constant_is_checked_again_when_it_changes_and_old_states_stay(arch):
    young = fd.Constant(1000)
    solver = ps.StaticSolver(clamped(arch, material=ps.Elastic(young, 0.3)))
    first = solver.solve()
    young.assign(-1)
    with pytest.raises(ValueError, match="young must be positive"):
        solver.solve()
    young.assign(2000)
    second = solver.solve()
    assert second.strain_energy == pytest.approx(first.strain_energy / 2)
    assert second.probe("bending_moment", (0.4, 0.5)) == pytest.approx(first.probe("bending_moment", (0.4, 0.5)))
    with pytest.raises(KeyError, match="The fields are: displacement"):
        first["displacment"]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 3}, "DIVERGED_ITS after 3 iterations"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "inexact pc_type"),
    ],
)
def test_a_solve_that_does_not_converge_raises(arch, parameters, message):
    with pytest.raises(fd.ConvergenceError, match=message):
        ps.StaticSolver(clamped(arch), solver_parameters=parameters).solve()


class NeedsContext(fd.PCBase):
    def initialize(self, pc):
        self.get_appctx(pc)["seen"].append(pc.getOptionsPrefix())
        self.inverse = PETSc.PC().create(pc.comm)
        self.inverse.setType("lu")
        self.inverse.setOperators(pc.getOperators()[1])

    def update(self, pc):
        pass

    def apply(self, pc, x, y):
        self.inverse.apply(x, y)

    applyTranspose = apply


def test_command_line_beats_parameters_and_appctx_arrives(arch, command_line):
    command_line("-mine_ksp_type fgmres")
    seen, parameters = [], {"ksp_type": "cg", "pc_type": "python", "pc_python_type": NeedsContext}
    solver = ps.StaticSolver(clamped(arch), solver_parameters=parameters, options_prefix="mine", appctx={"seen": seen})
    assert solver.solve().strain_energy == pytest.approx(ps.StaticSolver(clamped(arch)).solve().strain_energy)
    assert (solver.ksp.getType(), seen) == ("fgmres", ["mine_"])


@pytest.mark.parametrize(("preset", "pc_type"), [("direct", "icc"), ("direct", "fieldsplit"), ("iterative", "lu")])
def test_a_pc_type_alone_on_the_command_line_gets_a_krylov_method_that_suits_it(arch, command_line, preset, pc_type):
    expected = ps.StaticSolver(clamped(arch)).solve().strain_energy
    command_line(f"-pc_type {pc_type}")
    parameters = {"preset": preset, "ksp_gmres_restart": 500, "ksp_rtol": 1e-10}
    solver = ps.StaticSolver(clamped(arch), solver_parameters=parameters)
    assert solver.solve().strain_energy == pytest.approx(expected, rel=1e-5)
    assert (solver.ksp.getType(), solver.ksp.pc.getType()) == ("gmres", pc_type)


def test_unused_options_are_reported(arch):
    with pytest.warns(UserWarning, match="did not use these solver options: ksp_rtoll"):
        ps.StaticSolver(clamped(arch), solver_parameters={"preset": "direct", "ksp_rtoll": 1e-3}).solve()


@pytest.mark.parametrize("shift", [0, 1e-6, 1e-2])
def test_a_support_that_moves_does_not_hide_a_mechanism(shift):
    surface = ps.Midsurface.from_mesh(fd.UnitSquareMesh(4, 4))
    hinge = [ps.SimplySupported(1, displacement=(shift, 0, 0))]
    with pytest.raises(ValueError, match="too few supports"):
        ps.StaticSolver(clamped(surface, 0.01, ps.Elastic(2e11, 0.3), (0, 0, -770), bcs=hinge)).solve()
    state = ps.StaticSolver(clamped(surface, 0.01, ps.Elastic(2e11, 0.3), (0, 0, 0), bcs=hinge)).solve()
    assert state.probe("displacement", (1, 0.5)) == pytest.approx([shift, 0, 0], abs=1e-7 * shift)
