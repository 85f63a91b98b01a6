"""Porous shells of several layers, against three-dimensional Biot. The units are SI."""

import firedrake as fd
import numpy as np
import pytest
from laminates import AXES, Ply, planes, tilted_plate, voigt
from numpy.polynomial import legendre

import firedrake_poroshell as ps

THICKNESSES, VISCOSITY, POINT = [1e-4, 3e-4], 1e-3, (3e-3, 6e-3)
ISOTROPIC = Ply(2e5, 0.1), Ply(1e6, 0.35)
FIBRES = Ply(2e5, 0.1), Ply((3e6, 5e5, 3e5), (0.3, 0.5, 0.2), (2e5, 1e5, 1e5), angle=25)


def free_plate(plies, permeabilities, thicknesses=THICKNESSES, **options):
    shell = ps.NaghdiShell(tilted_plate(2, 0.01), thicknesses, [ply.material for ply in plies])
    data = zip((0.9, 0.6), (1e-7, 4e-7), permeabilities, strict=True)
    return ps.BiotShell(shell, [ps.Pores(*own, VISCOSITY) for own in data], **options)


def slabs(plies, permeabilities, thicknesses, step, count):
    """The same plate under 100 Pa on its inner face, by finite volumes in z, each with its own normal strain."""
    z, cells = planes(thicknesses), 300
    bounds = np.r_[
        z[0], *(z[i] + thicknesses[i] * np.sin(np.linspace(0, np.pi / 2, cells + 1)[1:]) ** 2 for i in (0, 1))
    ]
    middles, widths = (bounds[1:] + bounds[:-1]) / 2, np.diff(bounds)
    whole, biot, storage, mobility = (
        np.repeat(pair, cells, axis=0)
        for pair in ([p.whole for p in plies], (0.9, 0.6), (1e-7, 4e-7), np.divide(permeabilities, VISCOSITY))
    )
    # The unknowns are γ, χ and the pressures. The normal strain makes the total normal stress vanish.
    size, volume = 6 + 2 * cells, np.array([1, 1, 0, 1])
    pressure, strain = np.eye(size)[6:], np.zeros((2 * cells, 4, size))
    strain[:, :3, :3], strain[:, :3, 3:6] = np.eye(3), middles[:, None, None] * np.eye(3)
    strain[:, 3] = (biot[:, None] * pressure - np.einsum("cj,cjn->cn", whole[:, 3], strain)) / whole[:, 3, 3:]
    stress = (whole @ strain - biot[:, None, None] * volume[:, None] * pressure[:, None])[:, :3]
    content = widths[:, None] * (storage[:, None] * pressure + biot[:, None] * (volume @ strain))
    halves = np.r_[0, widths / mobility / 2, 0]
    conductances = 1 / (halves[1:] + halves[:-1])
    flux = -conductances[:, None] * np.diff(np.pad(pressure, ((1, 1), (0, 0))), axis=0)
    balance = [np.tensordot(widths * middles**k, stress, 1) for k in (0, 1)]
    matrix, x = np.vstack([*balance, content + step * np.diff(flux, axis=0)]), np.zeros(size)
    rows = 1 / abs(matrix).max(axis=1)
    for _ in range(count):
        before = (content @ x).sum()
        x = np.linalg.solve(
            rows[:, None] * matrix, rows * np.r_[[0] * 6, content @ x + step * conductances[0] * 100 * pressure[:, 6]]
        )
    # Through a permeable inner layer, the pressure's slope would be lost in rounding.
    is_open = permeabilities[0] > 1e3 * permeabilities[1]
    inflow = ((content @ x).sum() - before) / step + flux[-1] @ x if is_open else flux[0] @ x + 100 * conductances[0]
    return x[:6], (middles, x[6:]), inflow, (content @ x).sum()


@pytest.mark.filterwarnings("ignore::firedrake_poroshell.LinearRangeWarning")
@pytest.mark.parametrize(
    ("plies", "permeabilities", "thicknesses", "step"),
    [
        (ISOTROPIC, (1e-16, 1e-17), THICKNESSES, 0.5),
        (ISOTROPIC, (1e-13, 1e-19), (4e-6, 4e-4), 0.5),
        (ISOTROPIC, (1e-19, 1e-13), (4e-6, 4e-4), 0.5),
        pytest.param(FIBRES, (1e-16, 1e-17), THICKNESSES, 0.5, id="fibres"),
    ],
)
def test_a_free_plate_soaks_and_curls_as_a_solid_does(plies, permeabilities, thicknesses, step):
    wall = free_plate(plies, permeabilities, list(thicknesses), inner=ps.Drained(100), outer=ps.Drained())
    state = ps.TimeStepper(wall, step).run(3 * step)
    strains, (z, pressures), inflow, content = slabs(plies, permeabilities, thicknesses, step, 3)
    for name, expected in zip(("membrane_strain", "bending_strain"), strains.reshape(2, 3), strict=True):
        assert voigt(state.probe(name, POINT), 2) == pytest.approx(expected, abs=1e-3 * abs(expected).max())
    assert [-state.seepage("inner"), state.fluid_content] == pytest.approx([1e-4 * inflow, 1e-4 * content], rel=1e-3)
    for layer, (low, e) in enumerate(zip(planes(thicknesses), thicknesses, strict=False)):
        modes, own = state.probe(f"layer_{layer + 1}_pore_pressure_modes", POINT), slice(300 * layer, 300 * layer + 300)
        assert legendre.legval(2 * (z[own] - low) / e - 1, modes) == pytest.approx(pressures[own], abs=1)


def test_layers_resist_in_series_across_the_wall_and_side_by_side_along_it():
    permeabilities = np.array([1e-16, 3e-17])
    inner, outer = resistances = VISCOSITY * np.array(THICKNESSES) / permeabilities
    state = ps.StaticSolver(
        free_plate(ISOTROPIC, permeabilities, inner=ps.Drained(100), outer=ps.Leaky(1e-10, 20))
    ).solve()
    flux = 80 / (inner + outer + 1e10)
    assert (state.seepage("outer"), state.transmembrane_pressure) == pytest.approx((flux * 1e-4, 80), rel=1e-9)
    assert state.probe("layer_2_inner_pore_pressure", POINT) == pytest.approx(100 - flux * inner, rel=1e-9)
    zeta = np.linspace(-1, 1, 4001)
    profile = np.interp(zeta, planes(THICKNESSES) / 2e-4, 100 - flux * np.r_[0, np.cumsum(resistances)])
    modes = legendre.legfit((zeta[1:] + zeta[:-1]) / 2, (profile[1:] + profile[:-1]) / 2, 5)
    assert state.probe("pore_pressure_modes", POINT) == pytest.approx(modes, abs=1e-4)
    assert state.probe("pore_pressure", POINT) == pytest.approx(modes[0])

    edges = {1: ps.Drained(100), 2: ps.Drained()}
    state = ps.StaticSolver(free_plate(ISOTROPIC, permeabilities, edges=edges)).solve()
    assert state.seepage(2) == pytest.approx(100 * permeabilities @ THICKNESSES / VISCOSITY, rel=1e-6)


def test_edges_sources_and_initial_pressures_span_all_the_layers():
    e, mobility = sum(THICKNESSES), 1e-16 / VISCOSITY
    edges = {1: ps.Flux(-1e-9), 2: ps.Leaky(1e-10, 5)}
    state = ps.StaticSolver(free_plate(ISOTROPIC, [1e-16] * 2, edges=edges)).solve()
    assert state.seepage(2) == pytest.approx(1e-9 * e * 0.01, rel=1e-6)
    assert state.mean("pore_pressure") == pytest.approx(5 + 10 + 1e-9 * 0.005 / mobility, rel=1e-6)

    wall = free_plate(ISOTROPIC, [1e-16] * 2, inner=ps.Drained(), outer=ps.Drained(), source=[2e-6, 3e-6])
    assert ps.StaticSolver(wall).solve().seepage("outer") == pytest.approx(1e-4 * e * (2e-6 / 2 + 3e-6 / 6), rel=1e-8)
    start = ps.TimeStepper(wall, 1, initial_pressure=[1, 2, 3]).state
    assert start.probe("pore_pressure_modes", POINT) == pytest.approx([1, 2, 3, 0, 0, 0], abs=1e-10)


@pytest.mark.slow
def test_equal_layers_are_one():
    states, options = [], {"edges": {1: ps.Flux(-1e-7), 2: ps.Leaky(1e-8, 5)}, "source": [1e-5, 2e-5, -3e-5]}
    for thickness in (4e-4, [1e-4, 2.5e-4, 0.5e-4]):
        shell = ps.NaghdiShell(tilted_plate(2, 1e-3), thickness, ps.Elastic(1e6, 0.3), pressure=10, bcs=[ps.Clamped(1)])
        pores = ps.Pores(0.9, 1e-7, 1e-14, VISCOSITY, body_force=(0, 0, -1e4))
        wall = ps.BiotShell(shell, pores, ps.Drained(3), ps.Leaky(1e-8), thickness_degree=14, **options)
        states.append(ps.TimeStepper(wall, 0.01, initial_pressure=[1, 2, 3]).run(0.02))
    for name in ("displacement", "pore_pressure", "outer_pore_pressure", "darcy_flux"):
        one, three = (state[name].dat.data_ro for state in states)
        assert three == pytest.approx(one, abs=1e-8 * abs(one).max())


def test_bad_pores_name_their_layer():
    shell, pores = ps.NaghdiShell(tilted_plate(), THICKNESSES, ps.Elastic(1e6, 0.3)), ps.Pores(1, 0, 1e-16, 1e-3)
    with pytest.raises(ValueError, match="pores has an entry for layer 3"):
        ps.BiotShell(shell, [pores] * 3)
    with pytest.raises(TypeError, match="layer 2's pores are a NoneType"):
        ps.BiotShell(shell, [pores, None])
    with pytest.raises(ValueError, match="no layers"):
        ps.PrimalBiotShell(shell, pores)
    with pytest.raises(ValueError, match="layer 2's poisson must be"):
        ps.BiotShell(ps.NaghdiShell(shell.surface, THICKNESSES, [ps.Elastic(1, 0.3), ps.Elastic(1, 0.5)]), pores)
    tight = fd.Constant(1e-16)
    solver = ps.StaticSolver(ps.BiotShell(shell, [pores, ps.Pores(1, 0, tight, 1e-3)], outer=ps.Drained()))
    tight.assign(-1)
    with pytest.raises(ValueError, match="layer 2's permeability must be"):
        solver.solve()


def clamped_plate(**drainage):
    materials, bcs = [ply.material for ply in ISOTROPIC], [ps.Clamped("on_boundary")]
    shell = ps.NaghdiShell(tilted_plate(2, 0.01), THICKNESSES, materials, pressure=-1, bcs=bcs)
    return ps.BiotShell(shell, [ps.Pores(0.9, 1e-5, own, VISCOSITY) for own in (1e-14, 1e-15)], **drainage)


@pytest.mark.slow
def test_other_schemes_and_firedrakes_solver_take_layers():
    wall = clamped_plate(inner=ps.Drained(2), outer=ps.Leaky(1e-8))
    expected = ps.TimeStepper(wall, 0.1).run(1).probe("displacement", POINT)
    for scheme, tolerance in (("fixed_stress", 1e-6), (ps.Splitting(stabilisation=0), 0.01)):
        found = ps.TimeStepper(wall, 0.1, scheme=scheme).run(1).probe("displacement", POINT)
        assert found == pytest.approx(expected, abs=tolerance * abs(expected).max())
    forms = ps.mixed_forms(wall)
    solution, steady = fd.Function(forms.space), ps.StaticSolver(wall).solve()
    parameters = {"snes_type": "ksponly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_type": "aij"}
    fd.solve(forms.residual(solution) == 0, solution, bcs=forms.bcs, solver_parameters=parameters)
    expected = steady.displacement.dat.data_ro
    assert solution.subfunctions[0].dat.data_ro == pytest.approx(expected, abs=1e-5 * abs(expected).max())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::firedrake_poroshell.ResolutionWarning")
def test_a_layered_plate_drains_onto_an_obstacle_as_the_dry_one_rests_on_it():
    wall = clamped_plate(inner=ps.Drained(), outer=ps.Drained())
    sag = ps.StaticSolver(wall.shell).solve().probe("displacement", (5e-3, 5e-3))
    table = ps.Plane(sag / 2 - 2e-4 * AXES[2], AXES[2])
    state = ps.TimeStepper(wall, 1e3, obstacles=table).run(3e3)
    assert state.contact_force == pytest.approx(ps.ContactSolver(wall.shell, table).solve().contact_force, rel=1e-4)
    assert 0 < state.contact_force < 1e-4
