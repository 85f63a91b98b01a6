"""Solutes in walls of several layers, and behind skins. The units are SI."""

import numpy as np
import pytest
from laminates import planes, tilted_plate
from scipy.optimize import brentq

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SIDE, POINT, VISCOSITY = 1e-3, (3e-4, 6e-4), 0.72e-3
# Chung and Vafai's endothelium, intima, elastic lamina and media.
ARTERY = {
    "thickness": [2e-6, 10e-6, 2e-6, 200e-6],
    "permeability": [3.22e-21, 2e-16, 4.392e-19, 2e-18],
    "wall_diffusivity": [5.7e-18, 5.4e-12, 3.18e-15, 5e-14],
    "reflection": [0.9888, 0.8272, 0.9827, 0.8836],
    "uptake": [0, 0, 0, 3.197e-4],
}


def wall(thickness, permeability, **drainage):
    shell = ps.NaghdiShell(tilted_plate(2, SIDE), thickness, ps.Elastic(1e13, 0.3), bcs=[ps.Clamped("on_boundary")])
    return ps.BiotShell(shell, [ps.Pores(0.9, 1e-9, own, VISCOSITY) for own in permeability], **drainage)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("has_skin", [False, True])
@pytest.mark.slow_for("nprocs=2")
def test_lipoprotein_in_four_layers(has_skin):
    data = {name: values[has_skin:] for name, values in ARTERY.items()}
    thickness, bcs = data.pop("thickness"), [ps.Concentration("inner", 1), ps.Concentration("outer", 0.0047)]
    inner = ps.Leaky(3.22e-21 / VISCOSITY / 2e-6, 9331) if has_skin else ps.Drained(9331)
    flow = wall(thickness, data.pop("permeability"), inner=inner, outer=ps.Drained())
    state = ps.StaticSolver(
        ps.Solute(flow, bcs=bcs + [ps.Skin("inner", 5.7e-18 / 2e-6, 0.9888)] * has_skin, **data)
    ).solve()
    assert (state.seepage("outer") / SIDE**2, state.transmembrane_pressure) == pytest.approx(
        (1.78577e-8, 9331), rel=1e-5
    )
    assert -state.solute_flux("inner") / state.seepage("outer") == pytest.approx(0.0112, rel=1e-3)
    found = np.interp(planes(thickness)[-4:-1], *state.wall_profile(POINT))
    assert found == pytest.approx([0.145713, 0.146176, 0.038684], rel=1e-2)


def test_partition_coefficients():
    thickness, diffusivity, partition, porosity = np.array([[1e-5, 4e-5], [1e-11, 2e-10], [3.0, 0.2], [0.5, 0.8]])
    flow = wall(thickness, [1e-17] * 2, inner=ps.Drained(), outer=ps.Drained())
    bcs = [ps.Concentration("inner", 2.0), ps.Skin("outer", 4e-6)]
    model = ps.Solute(flow, wall_diffusivity=diffusivity, partition=partition, porosity=porosity, bcs=bcs)
    state, resistances = ps.StaticSolver(model).solve(), thickness / (partition * diffusivity)
    flux = 2 / (resistances.sum() + 1 / 4e-6)
    assert state.solute_flux("outer") == pytest.approx(flux * SIDE**2, rel=1e-8)
    levels = 2 - flux * np.r_[0, np.cumsum(resistances)]
    assert state.wall_profile(POINT)[1][[16, 17]] == pytest.approx(partition * levels[1], rel=1e-8)
    means = partition * (levels[1:] + levels[:-1]) / 2
    assert state.probe("layer_2_wall_concentration", POINT) == pytest.approx(means[1], rel=1e-8)
    assert state.probe("concentration", POINT) == pytest.approx(thickness @ means / 5e-5, rel=1e-8)
    assert state.solute_amount() == pytest.approx(SIDE**2 * (porosity * thickness) @ means, rel=1e-8)

    bcs = [ps.Impermeable("inner"), ps.Impermeable("outer"), ps.Skin("outer", 4e-6)]
    data = {"partition": partition, "porosity": porosity, "initial": {"wall": [1.0, 4.0]}}
    state = ps.TimeStepper(ps.Solute(flow, wall_diffusivity=diffusivity, bcs=bcs, **data), 1e3).run(3e3)
    level = np.average([1.0, 4.0], weights=porosity * partition * thickness)
    assert state.wall_profile(POINT)[1][[0, -1]] == pytest.approx(partition * level, rel=1e-5)


@pytest.mark.parametrize("face", ["inner", "outer"])
def test_osmosis_across_a_skin_and_two_layers(face):
    thickness, permeability, diffusivity = np.array([[1e-5, 4e-5], [1e-18, 1e-17], [2e-11, 2e-10]])
    reflection, partition, feed, pressure, osmosis = np.array([0.5, 0.2]), np.array([0.9, 0.7]), 10.0, 4e4, 2479.0
    conductance, permeance, skins_reflection = 2e-10, 1e-6, 0.9
    place = 0 if face == "inner" else 2
    permeances = np.insert(partition * diffusivity / thickness, place, permeance)
    passed = np.insert((1 - reflection) * partition, place, 1 - skins_reflection)

    def levels(flux):
        """From the filtrate back to the feed, by Spiegler and Kedem's law for each barrier."""
        found = [1.0]
        for share, own in zip(passed[::-1], permeances[::-1], strict=True):
            found.insert(0, 1 / share + (found[0] - 1 / share) * np.exp(-share * flux / own))
        return feed * np.array(found) / found[0]

    def excess(flux):
        pull = osmosis * np.insert(reflection, place, skins_reflection) @ np.diff(levels(flux))
        return pressure + pull - flux * (VISCOSITY * (thickness / permeability).sum() + 1 / conductance)

    faces = {"inner": ps.Drained(pressure), "outer": ps.Drained()}
    faces[face] = ps.Leaky(conductance, faces[face].pressure)
    bcs = [ps.Concentration("inner", feed), ps.Filtrate(), ps.Skin(face, permeance, skins_reflection)]
    data = {"wall_diffusivity": diffusivity, "reflection": reflection, "partition": partition, "osmosis": osmosis}
    state = ps.StaticSolver(ps.Solute(wall(thickness, permeability, **faces), bcs=bcs, **data)).solve()
    flux = brentq(excess, 1e-9, 1e-4, xtol=1e-16)
    assert state.seepage("outer") == pytest.approx(flux * SIDE**2, rel=1e-4)
    assert state.sieving_coefficient() == pytest.approx(levels(flux)[-1] / feed, rel=1e-4)
    assert state.transmembrane_pressure == pytest.approx(pressure, rel=1e-4)


def test_each_layer_carries_its_own_share_along_the_wall():
    thickness, permeability, reflection = np.array([[1e-5, 4e-5], [1e-15, 1e-16], [0.5, 0.2]])
    flow = wall(thickness, permeability, edges={1: ps.Drained(1e3), 2: ps.Drained()})
    bcs = [ps.Concentration(1, 3.0), ps.Impermeable("inner"), ps.Impermeable("outer")]
    model = ps.Solute(flow, wall_diffusivity=1e-12, reflection=reflection, partition=[2.0, 0.5], bcs=bcs)
    carried = 3.0 * (1e3 * thickness * permeability / VISCOSITY) @ ((1 - reflection) * [2.0, 0.5])
    state = ps.StaticSolver(model).solve()
    assert [-state.solute_flux(1), state.solute_flux(2)] == pytest.approx([carried] * 2, rel=1e-6)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"reflection": [0.1]}, "reflection has no entry for layer 2"),
        ({"partition": [1, 0]}, "layer 2's partition must be positive"),
        ({"bcs": [ps.Skin("inner", 1)] * 2}, "one Skin on 'inner'"),
        ({"bcs": [ps.Skin("outer", 1, 2)]}, "outer skin's reflection must be"),
    ],
)
def test_bad_data_name_their_layer(data, words):
    with pytest.raises(ValueError, match=words):
        ps.Solute(wall([1e-5, 1e-5], [1e-17] * 2), wall_diffusivity=1e-10, **data)
