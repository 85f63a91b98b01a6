"""Small models drawn from the features, under drawn sequences of what users do.

After any of them a reused or resumed solver equals a fresh one, old states stay as they were, mass balances, and energy
does not grow once the forcing is gone. A new feature joins by a line in `Case`.
"""

import firedrake as fd
import numpy as np
import pytest
from tubes import flat_tube

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_poroshell.ResolutionWarning")
FEATURES = {
    "wall": ["none", "dry", "porous"],
    "flow": ["creeping", "convected", "thinning"],
    "outlet": ["pressure", "developed", "windkessel", "coronary"],
    "inlet": ["pressure", "poiseuille", "womersley", "plug"],
    "scheme": ["backward_euler", "bdf2", "projection"],
    "solver": ["direct", "iterative", "uzawa"],
    "prestress": [False, True],
    "solute": [False, True],
    "period": [None, 0.16],
}
DATA = {"drive": 1.0, "viscosity": 0.035, "young": 1e4, "permeability": 1e-6, "distal": 3.0, "feed": 1.0}
ACTIONS = ["step", "step", "change a datum", "change dt", "resume", "fail"]


class Case:
    """A stepper with data of its own."""

    def __init__(self, mesh, chosen, values, dt):
        self.data, t = {name: fd.Constant(value) for name, value in values.items()}, fd.Constant(0.0)
        drive, viscosity, young, permeability, distal, feed = self.data.values()
        pulse = drive * fd.sin(np.pi * t / 0.16) ** 2
        inlet = (
            ps.Pressure("inlet", pulse)
            if chosen["inlet"] == "pressure"
            else ps.FlowRate("inlet", 0.1 * pulse, chosen["inlet"])
        )
        outlet = {
            "windkessel": ps.Windkessel("outlet", 1, 0.01, distal),
            "coronary": ps.Coronary("outlet", 1, 0.01, distal, 0.02, 1, myocardial_pressure=pulse / 2),
        }.get(chosen["outlet"], ps.Pressure("outlet", 0, developed=chosen["outlet"] == "developed"))
        bcs = [inlet, outlet, ps.NoSlip("rest")]
        law = ps.CarreauYasuda(3 * viscosity, viscosity, 1, 0.5) if chosen["flow"] == "thinning" else viscosity
        model = (ps.Stokes if chosen["flow"] == "creeping" else ps.NavierStokes)(mesh, law, bcs, density=1)
        if chosen["wall"] != "none":
            surface, prestress = ps.Midsurface.from_boundary(mesh, "wall"), 1.0 if chosen["prestress"] else None
            wall = ps.NaghdiShell(
                surface, 0.05, ps.Elastic(young, 0.3, density=1), bcs=[ps.Clamped("on_boundary")], prestress=prestress
            )
            pores = ps.Pores(0.8, 1e-5, permeability, 0.035)
            model = ps.FluidShell(
                model, ps.BiotShell(wall, pores, outer=ps.Drained()) if chosen["wall"] == "porous" else wall
            )
        if chosen["solute"]:
            model = ps.Solute(model, 0.1, 0.01, bcs=[ps.Concentration("inlet", feed)])
        options = {"preset": chosen["solver"]} | ({} if chosen["scheme"] == "projection" else {"ksp_rtol": 1e-10})
        self.stepper = ps.TimeStepper(
            model, dt, t, scheme=chosen["scheme"], period=chosen["period"], solver_parameters=options
        )

    @property
    def values(self):
        return {name: float(constant) for name, constant in self.data.items()}


def results(state):
    figures = [state.energy, state.flux("outlet"), state.mean_pressure("inlet"), state.force("wall")[2]]
    figures += [state.flux(ps.Section((0, 0, 0.7), (0, 0.2, 1))), state.mean("pressure", lambda x, y, z: z > 1)]
    figures += [state.probe(name, (1, 0, 1)).max() for name in ("von_mises", "concentration", "tawss") if name in state]
    return np.array(figures + ([state.seepage("outer")] if "pore_pressure" in state else []))


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))])
def test_any_sequence_of_actions(shared_folder, seed):
    random, mesh = np.random.default_rng(seed), ps.read_mesh(flat_tube(shared_folder, 0.8, 2))
    # Each run of seeds takes every choice of a feature in turn.
    chosen = {
        name: [*np.random.default_rng([seed // len(c), i]).permutation(np.array(c, object))][seed % len(c)]
        for i, (name, c) in enumerate(FEATURES.items())
    }
    if (chosen["solver"], chosen["scheme"]) == ("uzawa", "projection"):
        chosen["scheme"] = "bdf2"
    print(chosen)
    case, path, seen = Case(mesh, chosen, DATA, 0.02), shared_folder / "run.h5", []
    case.stepper.run(0.04)
    for action in random.permutation(ACTIONS * 2):
        stepper = case.stepper
        ps.save_checkpoint(stepper, path, overwrite=True)
        if action == "change a datum":
            for name in random.choice(list(DATA), 2):
                case.data[name].assign(DATA[name] * random.uniform(0.7, 1.4))
        elif action == "change dt":
            stepper.dt = 0.02 * random.uniform(0.5, 1.3)
        elif action == "fail":
            viscosity = case.values["viscosity"]
            case.data["viscosity"].assign(-1)
            with pytest.raises(ValueError, match="must be positive"):
                stepper.step()
            case.data["viscosity"].assign(viscosity)
        state = stepper.step()
        assert abs(state.flux("on_boundary")) < 1e-7 * abs(state.flux("inlet")) + 1e-12
        if action in ("resume", "change a datum", "fail"):
            fresh = Case(mesh, chosen, case.values, stepper.dt)
            ps.load_checkpoint(fresh.stepper, path, new_materials=True)
            assert results(fresh.stepper.step()) == pytest.approx(results(state), rel=1e-5), action
            case, seen = fresh if action == "resume" else case, [*seen, (state, results(fresh.stepper.state))]
    for state, then in seen:
        assert results(state) == pytest.approx(then, rel=1e-5)

    if not (chosen["prestress"] and chosen["wall"] != "none") and chosen["inlet"] != "womersley":
        case.data["drive"].assign(0)
        energies = [case.stepper.step().energy for _ in range(12)]
        # Only backward Euler's falls in every step.
        assert (
            max(np.diff(energies)) <= 0
            if chosen["scheme"] == "backward_euler"
            else max(energies[-3:]) < max(energies[:3])
        )
