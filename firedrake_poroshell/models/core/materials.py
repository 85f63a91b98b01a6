"""Material constants. Each may be a number, Constant, Function or UFL expression."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from .data import NON_NEGATIVE, POSITIVE, Bounds, Data, Expr, checked
from .model import Model


def _positive_definite(values: np.ndarray) -> np.ndarray:
    if values.ndim == 1:
        return values > 0
    asymmetry = np.abs(values - values.transpose(0, 2, 1)).max(axis=(1, 2))
    eigenvalues = np.linalg.eigvalsh(values)
    return (eigenvalues[:, 0] > 0) & (asymmetry <= 1e-10 * eigenvalues[:, -1])


POISSON = Bounds("above -1 and below 0.5, or 0.5 in a dry shell", lambda value: (value > -1) & (value <= 0.5))
COMPRESSIBLE = Bounds("above -1 and below 0.5 in a drained skeleton", lambda value: (value > -1) & (value < 0.5))
FRACTION = Bounds("between 0 and 1", lambda value: (value >= 0) & (value <= 1))
PERMEABLE = Bounds("positive (symmetric and positive definite, if a tensor)", _positive_definite)


@dataclass
class Elastic:
    """An isotropic elastic solid, with the modulus `young` (a pressure) and the ratio `poisson`.

    A `density` gives the body inertia in a `TimeStepper`. With pores, these are the drained constants and the saturated
    density. A constant out of its range raises a ValueError, here or when it is changed.
    """

    young: Data
    poisson: Data
    _: KW_ONLY
    density: Data = None

    def __post_init__(self) -> None:
        self.young = checked("young", self.young, POSITIVE)
        self.poisson = checked("poisson", self.poisson, POISSON)
        if self.density is not None:
            self.density = checked("density", self.density, POSITIVE)

    def within(self, model: Model, label: str = "") -> "Elastic":
        """This material on a model's mesh, with its constants kept under watch there. Their names get the `label`."""
        return Elastic(
            model.datum(f"{label}young", self.young, bounds=POSITIVE),
            model.datum(f"{label}poisson", self.poisson, bounds=POISSON),
            density=None if self.density is None else model.datum(f"{label}density", self.density, bounds=POSITIVE),
        )

    @property
    def shear_modulus(self) -> Expr:
        return self.young / (2 * (1 + self.poisson))

    @property
    def lame(self) -> Expr:
        return self.young * self.poisson / ((1 + self.poisson) * (1 - 2 * self.poisson))

    @property
    def plane_stress_lame(self) -> Expr:
        """λ* = 2μλ/(λ + 2μ)."""
        return self.young * self.poisson / (1 - self.poisson**2)


@dataclass
class Pores:
    """A saturated pore space.

    Args:
        biot: The Biot–Willis coefficient α.
        storage: The constrained storage coefficient c₀, per pressure. It may be zero.
        permeability: The intrinsic permeability κ, an area. In a solid it may be a tensor.
        viscosity: The dynamic viscosity of the pore fluid.
        normal_permeability: In a shell, the permeability across the wall where it differs from that along it.
        body_force: The pore fluid's weight per volume of fluid, in Darcy's law. It does not load the skeleton.

    Raises:
        ValueError: If a constant is out of its range, here or when it is changed.
    """

    biot: Data
    storage: Data
    permeability: Data
    viscosity: Data
    normal_permeability: Data = None
    _: KW_ONLY
    body_force: Data = None

    def __post_init__(self) -> None:
        self.biot = checked("biot", self.biot, FRACTION)
        self.storage = checked("storage", self.storage, NON_NEGATIVE)
        self.permeability = checked("permeability", self.permeability, shape=None)
        shape = self.permeability.ufl_shape
        if shape not in ((), (2, 2), (3, 3)):
            raise ValueError(f"permeability must be a scalar or a square tensor, but has shape {shape}.")
        checked("permeability", self.permeability, PERMEABLE, shape)
        self.viscosity = checked("viscosity", self.viscosity, POSITIVE)
        if self.normal_permeability is not None:
            self.normal_permeability = checked("normal_permeability", self.normal_permeability, POSITIVE)

    def within(self, model: Model, label: str = "") -> "Pores":
        """These pores on a model's mesh, with their constants kept under watch there. Their names get the `label`."""
        across, force, vector = self.normal_permeability, self.body_force, (model.mesh.geometric_dimension,)
        return Pores(
            model.datum(f"{label}biot", self.biot, bounds=FRACTION),
            model.datum(f"{label}storage", self.storage, bounds=NON_NEGATIVE),
            model.datum(f"{label}permeability", self.permeability, None, PERMEABLE),
            model.datum(f"{label}viscosity", self.viscosity, bounds=POSITIVE),
            None if across is None else model.datum(f"{label}normal_permeability", across, bounds=POSITIVE),
            body_force=None if force is None else model.datum("The pores' body_force", force, vector),
        )
