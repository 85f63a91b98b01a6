"""svMultiPhysics's solver.xml as a case, for rigid and membrane (CMM) walls."""

import math
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import firedrake as fd

from ..mesh_files.containers import xml_tree
from ..mesh_files.contents import MeshFileError
from ..models.waveforms.waveform import read_waveform
from .format.units import Quantity

SYSTEMS = {"cm": ("g", "dyn/cm^2", "dyn s/cm^5", "cm^5/dyn"), "mm": ("g", "Pa", "Pa s/mm^3", "mm^3/Pa")}
SYSTEMS["m"] = ("kg", "Pa", "Pa s/m^3", "m^3/Pa")
"""The file has no units. By the unit of length, those of mass, pressure, resistance and capacitance."""
WATER = {"cm": 1, "mm": 1e-3, "m": 1e3}
SETTINGS = {"LS", "Output", "Coupled", "Min_iterations", "Max_iterations", "Tolerance", "Verbose", "Warning", "Debug"}
SETTINGS |= {"Spectral_radius_of_infinite_time_step", "Searched_file_name_to_trigger_stop", "Convert_BIN_to_VTK_format"}
SETTINGS |= {"Save_results_to_VTK_format", "Name_prefix_of_saved_VTK_files", "Start_saving_after_time_step"}
"""Those of its own solvers and files, which have no bearing on the physics."""


def is_solver_file(path: Path) -> bool:
    if path.suffix.lower() != ".xml" or not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(2**14)
    return b"<svMultiPhysicsFile" in start or b"<svFSIFile" in start


class Conversion:
    """Every element that is read is marked, so that the rest can be listed.

    Attributes:
        tables: The case.
        remarks: What was not carried over, or not exactly.
    """

    def __init__(self, path: Path, units: str | None) -> None:
        self._folder, self._read, self.remarks = path.parent, set[Element](), list[str]()
        self._periods: list[float] = []
        try:
            root = xml_tree(path.read_bytes())
            self.tables = self._convert(root, units)
        except (MeshFileError, ValueError) as error:
            raise ValueError(f"Cannot convert {path}: {error}") from None
        self.remarks += [f"Left out: {place}." for place in self._unread(root, "")]
        self.remarks.append("Left out: the settings of its time scheme, its solvers and its output files.")

    def _unread(self, parent: Element, place: str) -> list[str]:
        found = []
        for child in (child for child in parent if child.tag not in SETTINGS):
            name = " ".join([place + child.tag, *child.attrib.values()])
            if child in self._read:
                found += self._unread(child, f"{name} / ")
            else:
                found.append(name + (f" = {text[:80]}" if (text := (child.text or "").strip()) else ""))
        return found

    def _child(self, parent: Element, tag: str) -> Element:
        if (child := parent.find(tag)) is None:
            raise ValueError(f"its {' '.join([parent.tag, *parent.attrib.values()])} has no {tag}.")
        self._read.add(child)
        return child

    def _text(self, parent: Element, tag: str, default: str | None = None) -> str:
        if default is not None and parent.find(tag) is None:
            return default
        return (self._child(parent, tag).text or "").strip()

    def _number(self, parent: Element, tag: str, default: str | None = None) -> float:
        text = self._text(parent, tag, default)
        try:
            return float(text.lower().replace("d", "e"))
        except ValueError:
            raise ValueError(f"its {tag} is {text[:40]!r}, which is not a number.") from None

    def _flag(self, parent: Element, tag: str) -> bool:
        return self._text(parent, tag, "false").lower() in ("true", "t", "1", "on", "yes")

    def _convert(self, root: Element, units: str | None) -> dict[str, Any]:
        if root.find(".//Include_xml") is not None:
            raise ValueError("it has an Include_xml. Paste that file's elements in its place.")
        general, equation = self._child(root, "GeneralSimulationParameters"), self._child(root, "Add_equation")
        if (kind := equation.get("type")) not in ("fluid", "CMM") or equation.find("Initialize") is not None:
            what = "only inflates or prestresses a wall" if kind == "CMM" else f"is of type {kind!r}"
            raise ValueError(f'its equation {what}. The flows of type "fluid" and "CMM" can be converted.')
        if len(root.findall("Add_mesh")) != 1 or self._number(general, "Number_of_spatial_dimensions", "3") != 3:
            raise ValueError("it must have one mesh, in three dimensions.")
        if equation.find("Domain") is not None:
            raise ValueError("its equation is split into domains. Give its properties once, with no Domain.")
        density = self._number(equation, "Density" if equation.find("Density") is not None else "Fluid_density")
        self._length = length = self._unit_of_length(density, units)
        mass, self._pressure, self._resistance, self._capacitance = SYSTEMS[length]
        self._density = f"{mass}/{length}^3"
        mesh, faces = self._mesh(self._child(root, "Add_mesh"))
        fluid: dict[str, Any] = {"viscosity": self._viscosity(self._child(equation, "Viscosity"))}
        fluid |= {"density": f"{density} {self._density}", "rigid": [], "inlets": [], "outlets": [], "membrane": []}
        fluid["backflow"] = self._number(equation, "Backflow_stabilization_coefficient", "0.2")
        for condition in equation.findall("Add_BC"):
            if (name := condition.get("name", "")) not in faces:
                raise ValueError(f"its Add_BC {name!r} is on no face of the mesh, or on one that has a condition.")
            if converted := self._condition(condition, faces.pop(name)):
                self._read.add(condition)
                fluid[converted[0]].append(converted[1])
            else:
                self.remarks.append(f"The condition on {name!r} has no counterpart. The case runs once it has one.")
        for name, face in faces.items():
            self.remarks.append(f"The face {name!r} had no condition, so it is an outlet at no pressure.")
            fluid["outlets"].append({"face": face, "pressure": f"0 {self._pressure}"})
        tables = {"mesh": mesh, "fluid": fluid} | self._time(general)
        if self._periods and root.find(".//Initial_pressures_file_path") is not None:
            self.remarks.append("It started from a file. This starts near its periodic pressure, and so do its RCRs.")
            for outlet in fluid["outlets"]:
                outlet.get("windkessel", {}).pop("initial_pressure", None)
        else:
            tables["time"]["initial_pressure"] = f"0 {self._pressure}"
        if membrane := fluid.pop("membrane"):
            tables["wall"] = self._wall(equation, membrane)
        fluid["rigid"] = fluid["rigid"] or None
        return tables

    def _unit_of_length(self, density: float, units: str | None) -> str:
        likely = [unit for unit, water in WATER.items() if 0.5 < density / water < 2]
        if units is None and likely:
            self.remarks.append(f"The fluid's density is {density:g}, so its lengths are taken as {likely[0]}.")
            return likely[0]
        if units not in SYSTEMS:
            raise ValueError("give its system of units with --units: cm for CGS, mm for mm, g and s, or m for SI.")
        if likely not in ([], [units]):
            raise ValueError(f"its density of {density:g} suits --units {likely[0]}, not {units}.")
        return units

    def _mesh(self, mesh: Element) -> tuple[dict[str, Any], dict[str, str]]:
        self._read.update(faces := mesh.findall("Add_face"))
        files = {face.get("name", ""): self._folder / self._text(face, "Face_file_path") for face in faces}
        size = Quantity(self._number(mesh, "Mesh_scale_factor", "1"), self._length)
        if not (units := [unit for unit in ("m", "cm", "mm", "um") if math.isclose(size.to(unit), 1)]):
            raise ValueError(f"its Mesh_scale_factor makes the mesh's unit {size}, which is not m, cm, mm or µm.")
        table = {"file": self._folder / self._text(mesh, "Mesh_file_path"), "units": units[0]}
        return table | {"facets": [*files.values()]}, {name: path.stem for name, path in files.items()}

    def _viscosity(self, law: Element) -> Any:
        def viscosity(tag: str) -> str:
            return f"{self._number(law, tag)} {'P' if self._length == 'cm' else 'Pa s'}"

        if (model := law.get("model", "").lower()) in ("constant", "const", "newtonian"):
            return viscosity("Value")
        if model not in ("carreau-yasuda", "cy"):
            raise ValueError(f"its viscosity is {model!r}, and only Constant and Carreau-Yasuda can be converted.")
        return {
            "zero_shear": viscosity("Limiting_low_shear_rate_viscosity"),
            "infinite_shear": viscosity("Limiting_high_shear_rate_viscosity"),
            "relaxation_time": f"{self._number(law, 'Shear_rate_tensor_multiplier')} s",
            "power_index": self._number(law, "Power_law_index"),
            "transition": self._number(law, "Shear_rate_tensor_exponent"),
        }

    def _condition(self, given: Element, face: str) -> tuple[str, Any] | None:
        """The list that it goes in, and its entry."""
        kind, law = self._text(given, "Type")[:3].lower(), self._text(given, "Time_dependence", "Steady").lower()
        profile = {"flat": "plug", "parabolic": "poiseuille"}.get(self._text(given, "Profile", "Flat").lower())
        if kind == "cmm":
            return "membrane", face
        if self._flag(given, "Ramp_function") or given.find("Effective_direction") is not None:
            return None
        if kind == "dir" and law == "steady" and self._number(given, "Value", "0") == 0:
            return "rigid", face
        if kind == "dir" and law in ("steady", "unsteady") and profile and self._flag(given, "Impose_flux"):
            # It counts a flow along the outward normal.
            flow = self._in_time(given, law, f"{self._length}^3/s", -1)
            return "inlets", {"face": face, "flow": flow, "profile": profile}
        if kind != "neu" or profile != "plug" or self._flag(given, "Impose_flux"):
            return None
        if law in ("steady", "unsteady"):
            return "outlets", {"face": face, "pressure": self._in_time(given, law, self._pressure, 1)}
        if law == "resistance":
            return "outlets", {"face": face, "resistance": f"{self._number(given, 'Value')} {self._resistance}"}
        if law not in ("rcr", "windkessel"):
            return None
        values = self._child(given, "RCR_values")
        circuit = {
            "proximal": f"{self._number(values, 'Proximal_resistance')} {self._resistance}",
            "capacitance": f"{self._number(values, 'Capacitance')} {self._capacitance}",
            "distal": f"{self._number(values, 'Distal_resistance')} {self._resistance}",
            "initial_pressure": f"{self._number(values, 'Initial_pressure', '0')} {self._pressure}",
        }
        far = f"{self._number(values, 'Distal_pressure', '0')} {self._pressure}"
        return "outlets", {"face": face, "windkessel": circuit, "distal_pressure": far}

    def _in_time(self, given: Element, law: str, units: str, sign: int) -> Any:
        if law == "steady":
            return f"{sign * self._number(given, 'Value', '0')} {units}"
        is_table = given.find("Temporal_values_file_path") is not None
        tag = "Temporal_values_file_path" if is_table else "Fourier_coefficients_file_path"
        path = self._folder / self._text(given, tag)
        self._periods.append(read_waveform(path, time=fd.Constant(0.0)).period or 0.0)
        if is_table:
            self.remarks.append(f"{path.name} is linear between its rows here, and a Fourier series there.")
        return {"file": path, "units": units, "scale": float(sign)}

    def _time(self, general: Element) -> dict[str, Any]:
        step = self._number(general, "Time_step_size")
        time = {"step": f"{step} s", "until": f"{step * self._number(general, 'Number_of_time_steps')} s"}
        if self._periods:
            time["period"] = f"{max(self._periods)} s"
        if self._flag(general, "Continue_previous_simulation"):
            self.remarks.append("It continued an earlier run, and this one starts from rest.")
        tags = {"write_every": "Increment_in_saving_VTK_files", "checkpoint_every": "Increment_in_saving_restart_files"}
        counts = {key: int(self._number(general, tag, "0")) for key, tag in tags.items()}
        return {"time": time, "output": {key: count for key, count in counts.items() if count > 0}}

    def _wall(self, equation: Element, faces: list[str]) -> dict[str, Any]:
        if equation.find("Variable_wall_properties") is not None:
            raise ValueError("its wall's properties vary. Give it one Shell_thickness and Elasticity_modulus.")
        self.remarks.append(
            "The membrane is now a shell, which also bends, with its rims held and free to turn. It has no prestress: "
            "if the mesh shows the vessel under pressure, give that as wall.prestress."
        )
        material = {
            "young": f"{self._number(equation, 'Elasticity_modulus')} {self._pressure}",
            "poisson": self._number(equation, "Poisson_ratio", "0.3"),
            "density": f"{self._number(equation, 'Solid_density')} {self._density}",
        }
        thickness = f"{self._number(equation, 'Shell_thickness')} {self._length}"
        supports = [{"edge": "on_boundary", "kind": "simply_supported"}]
        return {"face": faces, "thickness": thickness, "material": material, "supports": supports}
