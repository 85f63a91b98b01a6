"""The pore pressure and the Darcy flux of a shell, for the whole wall and for each layer."""

from collections.abc import Callable, Sequence
from functools import partial

import firedrake as fd
import numpy as np

from ..core.data import Expr
from ..core.model import Output
from ..core.terms import Fields
from ..materials.section import summed
from .pore_layer import PRESSURE, PoreLayer
from .thickness_modes import thinnest_layer


def mean_over(layers: Sequence[PoreLayer], value: Callable[..., Expr], *arguments: object) -> Expr:
    """That of a layer's value, through their thickness."""
    if len(layers) == 1:
        return value(layers[0], *arguments)
    whole = summed([layer.thickness for layer in layers])
    return summed([layer.thickness * value(layer, *arguments) for layer in layers]) / whole


def pore_outputs(layers: Sequence[PoreLayer], element: fd.FiniteElement) -> dict[str, Output]:
    shell, modes, degree, outputs = layers[0].shell, layers[0].modes, element.degree(), dict[str, Output]()
    for prefix, some in ({"": layers} | {layer.layer.prefix: [layer] for layer in layers}).items():
        outputs |= {
            f"{prefix}pore_pressure": Output(shell.mesh, degree, partial(mean_over, some, PoreLayer.mean_pressure)),
            f"{prefix}inner_pore_pressure": Output(shell.mesh, degree, some[0].face_pressure(-1)),
            f"{prefix}outer_pore_pressure": Output(shell.mesh, degree, some[-1].face_pressure(1)),
            f"{prefix}darcy_flux": Output(
                shell.mesh, shell.element.degree, partial(mean_over, some, PoreLayer.mean_flux)
            ),
        }
    if len(layers) > 1:
        outputs[PRESSURE] = Output(shell.mesh, degree, partial(mean_over, layers, _walls_modes), element)
    for layer in layers if modes.has_layers or len(layers) > 1 else ():
        outputs[layer.pressure] = Output(shell.mesh, degree, partial(_own_modes, layer), element)
    return outputs


def whole_profiles(layers: Sequence[PoreLayer], element: fd.FiniteElement, step: float) -> list[tuple[str, Output]]:
    """For the layers that need more Legendre coefficients after a step of this length."""
    mesh, modes = layers[0].shell.mesh, layers[0].modes
    return [
        (
            layer.pressure,
            Output(mesh, element.degree(), partial(layer.profile, np.eye(modes.pressure.shape[1])), element),
        )
        for layer in layers
        if modes.has_layers and layer.drained_share(step) <= 2 * thinnest_layer(modes.degree)
    ]


def _own_modes(layer: PoreLayer, fields: Fields) -> Expr:
    return layer.legendre_part(fields[layer.pressure])


def _walls_modes(layer: PoreLayer, fields: Fields) -> Expr:
    """The mean of this over the layers holds the pressure's Legendre coefficients through the whole wall."""
    p, rows = fields[layer.pressure], layer.walls_polynomials(layer.modes.degree + 1)
    means = [sum(share * p[k] / (2 * k + 1) for k, share in enumerate(row)) for row in rows]
    return fd.as_vector([(2 * j + 1) * mean for j, mean in enumerate(means)])
