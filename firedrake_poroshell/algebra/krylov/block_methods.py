"""Completes the options of a block method from the model: the groups of fields, and a solver for each block."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ...models.core.model import Model
from ...preconditioners.core.options import FLAGS
from ...warning_classes import SolverWarning, warn
from .default_options import DIRECT, FACTORISATIONS, PACKAGE, WORKSPACE
from .field_names import FIELDS_OPTION, PREFIXES, FieldNames, Groups
from .options import SolverOptions

SYMMETRIC = {**DIRECT, WORKSPACE: 200}
WRAPPERS = ("ksp", "telescope", "redundant")
"""The `pc_type`s that hand their matrix on to another solver, which may be a factorisation."""
SUITS_INEXACT = r"pc_(fieldsplit_(schur_fact_)?type|.*_(part|distributive))|.*_(multilevel|mass|laplacian|coarse)_.*"
"""Of a block method's options, those that were not written for factorisations."""


class Offer(NamedTuple):
    """What a system has for a block method.

    Attributes:
        stood_in_for: The fields for whose Schur complement it has a surrogate.
        constraints: Those for which the preset has a sparse matrix.
        pressures: Those of its fluids. If there are any, it has inexact solvers for every block.
        is_large: Whether those are the default.
    """

    stood_in_for: Collection[str]
    constraints: Collection[str]
    pressures: Collection[str]
    is_large: bool


class BlockMethod:
    """What the options ask for in the way of blocks. Making one completes them, and turns names into numbers.

    Args:
        fields: The system's, which may be only some of the model's.
        has_operators: Whether the user has given stand-ins in `appctx`.
        is_preset: Whether the options lie over the preset "uzawa".

    Attributes:
        name: "fieldsplit", a value of `PREFIXES`, or None if the preconditioner takes no blocks.
        groups: The fields of each block, if they are known.
        is_inexact: Whether the blocks have the system's inexact solvers, unless the user has chosen others.
        has_terms: Whether its terms stand in for the Schur complements.
        is_distributive: Whether they also correct block 0.
        needs_entries: Whether any block's solver reads the system's matrix.
    """

    def __init__(
        self,
        options: SolverOptions,
        model: Model,
        fields: Sequence[str],
        offer: Offer,
        has_operators: bool,
        is_preset: bool,
    ) -> None:
        self._options, self._model, self._fields = options, model, list(fields)
        self._offer, self._has_operators, self._is_preset = offer, has_operators, is_preset
        self.is_inexact, self.has_terms, self.needs_entries = False, False, True
        self.is_distributive, self._names = False, FieldNames(options, fields, list(model.spaces))
        kind, python_type = options.values.get("pc_type"), _python_type(options)
        self.name = "fieldsplit" if kind == "fieldsplit" else None
        if kind == "python" and python_type.startswith(PACKAGE):
            self.name = PREFIXES.get(python_type.rpartition(".")[2])
        self.is_schur = self.name == "fieldsplit" and options.values.get("pc_fieldsplit_type") == "schur"
        self.groups = self._names.numbered("", self.name, self._fields) if self.name else []
        if self.name is None:
            return
        if self.is_schur or self.name != "fieldsplit":
            self._complete()
        elif not self.groups:
            self._names.name_splits([[field] for field in range(len(fields))])
        is_in_order = [field for group in self.groups for field in group] == list(range(len(fields)))
        if self.name == "fieldsplit" and self.groups and not is_in_order and options.values.get("mat_type") == "nest":
            # A nest can give only blocks of adjacent fields, in their own order.
            options.overrule("mat_type", "aij")

    @property
    def description(self) -> str:
        """The solver in words."""
        values = self._options.values
        method = values.get("pc_type", "its default pc_type")
        if method == "python":
            method = _python_type(self._options).removeprefix(f"{PACKAGE}.")
        elif method == "fieldsplit":
            method = f"{values.get('pc_fieldsplit_type', 'multiplicative')} fieldsplit"
        return f"{values['ksp_type']} with {method}" + f" on {self.fields}" * bool(self.groups)

    @property
    def fields(self) -> str:
        """Their numbers and names, block by block."""
        groups = self.groups or [list(range(len(self._fields)))]
        return " | ".join(", ".join(f"{field} {self._fields[field]}" for field in group) for group in groups)

    def _complete(self) -> None:
        name, self.is_inexact = str(self.name), self._wants_inexact()
        if not self.groups:
            self.groups = self._three_groups() or self._default_groups()
            self._names.number_inside("", name, self._fields, self.groups)
        if len(self.groups) == 1:
            self._factorise()
            return
        if self._options.values["ksp_type"] == "gmres" and not self._options.has_any("ksp_(pc_side|norm_type)"):
            # It watches the true residual, and bears inner Krylov solves and nearly singular blocks.
            self._options.suggest({"ksp_type": "fgmres"})
        if self.is_inexact:
            self._complete_inexact()
        self._names.set_groups("", name, self.groups)
        if self.is_schur:
            self._names.name_splits(self.groups)
            self._complete_schur()
        elif name != "augmented":
            for i in range(len(self.groups)):
                self._complete_block(i)

    def _wants_inexact(self) -> bool:
        if not self._offer.pressures or self.name == "augmented":
            return False
        own = {key: value for key, value in self._options.chosen.items() if re.match(rf"(pc_)?{self.name}_", key)}
        is_tuned = self._has_operators or not all(re.fullmatch(SUITS_INEXACT, key) for key in own)
        return self._is_preset or "model" in own.values() or (self._offer.is_large and not is_tuned)

    def _three_groups(self) -> Groups:
        """The double saddle point: what is positive, the fluid's pressure or a shell's own constraint, and the rest."""
        model, names = self._model, self._fields
        multipliers = [name for name in names if name in model.multipliers]
        if self.is_inexact and not self.is_schur:
            middle = [name for name in multipliers if name in self._offer.pressures]
            blocks = [middle] if self.name == "nested_uzawa" else [middle, [n for n in multipliers if n not in middle]]
        elif self._is_preset and self.name == "uzawa" and any(map(self._is_constraint, multipliers)):
            blocks = [
                [name for name in multipliers if name in kind] for kind in (model.displacements, model.unilateral)
            ]
        elif self.is_inexact:
            blocks = [multipliers]
        else:
            return []
        blocks.insert(0, [name for name in names if not any(name in block for block in blocks)])
        return [[names.index(name) for name in block] for block in blocks if block]

    def _is_constraint(self, multiplier: str) -> bool:
        """Whether a penalty suits it, as it does not a pore pressure."""
        return multiplier in (*self._model.displacements, *self._model.unilateral)

    def _complete_inexact(self) -> None:
        options, name, self.groups = self._options, self.name, [sorted(group) for group in self.groups]
        leading = {self._fields[field] for field in self.groups[0]}
        if leading & set(self._offer.pressures) or set(self._fields) - leading - set(self._model.multipliers):
            raise ValueError(
                "The inexact inner solvers need the fluid's pressure outside block 0, and only multipliers with it. "
                f"But the blocks are {self.fields}."
            )
        self._names.name_splits(self.groups if self.is_schur else [])
        has_levels = not options.has_any(rf"{name}_(0_)?pc_type")
        if has_levels:
            levels = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{PACKAGE}.Multilevel"}
            options.suggest({f"{name}_0_{key}": value for key, value in levels.items()})
        choice = rf"pc_{name}_(\d_(operator|exact)|schur_precondition)|fieldsplit_(1_)?pc_type"
        chosen = {value for key, value in options.chosen.items() if re.fullmatch(choice, key)}
        self.has_terms = chosen <= {"model"} and not self._has_operators
        if self.has_terms and not self.is_schur:
            options.suggest({f"pc_{name}_{i}_operator": "model" for i in range(1, len(self.groups))})
        if self.has_terms and "uzawa" in str(name):
            options.suggest({(key := f"pc_{name}_distributive"): name == "uzawa"})
            flag = options.chosen.get(key, options.values.get(key))
            self.is_distributive = flag is None or FLAGS.get(str(flag).lower(), False)
        # These are named so that the workspace can grow.
        coarse = [
            "1_surrogate_coarse" if self.is_schur else "2" if len(self.groups) == 3 else "coarse"
        ] * self.has_terms
        coarse += ["0_multilevel_coarse"] * has_levels
        options.suggest({f"{name}_{label}_{WORKSPACE}": SYMMETRIC[WORKSPACE] for label in coarse})
        self.needs_entries = not (has_levels and self.has_terms)

    def _default_groups(self) -> Groups:
        """Everything positive, and then all the multipliers, whose coupling three blocks would leave out."""
        name, numbers = self.name, list(range(len(self._fields)))
        multipliers = [field for field in numbers if self._fields[field] in self._model.multipliers]
        is_tuned = self._has_operators or self._options.has_any(rf"(pc_)?{name}_(\d|steps|ordering).*")
        splits_by_name = any(
            FIELDS_OPTION.fullmatch(key) and re.search("[a-z]", str(value))
            for key, value in self._options.chosen.items()
        )
        if is_tuned and not splits_by_name and 0 not in multipliers:
            # These options were written for the preconditioner's own default.
            if name == "nested_uzawa":
                return [group for group in (numbers[:-1], numbers[-1:]) if group]
            if len(numbers) <= (2 if self.is_schur else 3):
                return [[field] for field in numbers]
        if name == "nested_uzawa" and len(multipliers) > 1:
            last = [field for field in multipliers if self._fields[field] in self._model.outermost_multipliers]
            multipliers = last or multipliers[-1:]
        return [group for group in ([field for field in numbers if field not in multipliers], multipliers) if group]

    def _factorise(self) -> None:
        """With no multiplier there is one block, and every block method is that block's solver."""
        options = self._options
        for key in [key for key in options.chosen if re.match(rf"(pc_)?{self.name}_|pc_python_type", key)]:
            options.overrule(key, None)
        options.suggest({key: value for key, value in DIRECT.items() if key != "ksp_type"})
        options.overrule("pc_type", DIRECT["pc_type"])
        self.name, self.groups, self.is_schur = None, [], False

    def _complete_block(self, i: int) -> None:
        options, name = self._options, self.name
        stand_in, solver = f"pc_{name}_{i}_operator", f"{name}_{i}_pc_type"
        kind = options.chosen.get(solver, options.values.get(solver, "lu"))
        if i and self.has_terms:
            return
        is_factorised = kind in FACTORISATIONS
        # Given steps belong to the identity, and an exact solve needs a sparse matrix on the block itself.
        is_chosen = self._has_operators or options.has_any(rf"{stand_in}|pc_{name}_({i}_exact|steps)")
        is_penalised = self._is_preset and name == "uzawa" and not (self._has_operators or self.is_inexact)
        if i and is_penalised and all(self._is_constraint(self._fields[field]) for field in self.groups[i]):
            is_known = all(self._fields[field] in self._offer.constraints for field in self.groups[i])
            options.suggest({stand_in: "user" if is_known else "penalty"})
            if not is_known and i < len(self.groups) - 1:
                # Two constraints under one penalty interfere, and more on a finer mesh, unless it is far stiffer.
                options.suggest({"pc_uzawa_gamma": 1e7})
        elif i and not is_chosen:
            if self._can_stand_in(i) and (is_factorised or kind in WRAPPERS):
                options.suggest({stand_in: "surrogate"})
            elif self._can_stand_in(i):
                self._warn_of_stand_in(i, kind)
            elif is_factorised and not self._offer.stood_in_for:
                options.suggest({stand_in: "selfp"})
        if is_factorised and (not i or options.values.get(stand_in) == "surrogate"):
            options.suggest({f"{name}_{i}_{key}": SYMMETRIC[key] for key in ("pc_type", WORKSPACE)})

    def _warn_of_stand_in(self, i: int, kind: str) -> None:
        prefix, other = self._options.prefix, "the identity" if "uzawa" in str(self.name) else "selfp"
        hint = ": 'model' suits multigrid." if self._offer.pressures else "."
        warn(
            f"The surrogate is indefinite, so -{prefix}{self.name}_{i}_pc_type {kind} gets {other} in its place as the "
            f"Schur complement, which may take many more steps. Choose one with "
            f"-{prefix}pc_{self.name}_{i}_operator{hint}",
            SolverWarning,
        )

    def _can_stand_in(self, i: int) -> bool:
        return all(self._fields[field] in self._offer.stood_in_for for field in self.groups[i])

    def _complete_schur(self) -> None:
        options = self._options
        first, second = (not options.has_any(rf"fieldsplit_({i}_)?pc_type") for i in (0, 1))
        inner: list[dict[str, object]] = [dict(SYMMETRIC) if first and not self.is_inexact else {}, {}]
        if second and self._can_stand_in(1) and not options.has_any("pc_fieldsplit_schur_precondition"):
            inner[1] = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{PACKAGE}.SurrogateSchur"}
            if not self.has_terms:
                inner[1] |= {f"surrogate_system_{key}": SYMMETRIC[key] for key in ("pc_type", WORKSPACE)}
        elif second:
            options.suggest({"pc_fieldsplit_schur_precondition": "selfp"})
            inner[1] = {**SYMMETRIC, "pc_type": "lu"}
        for i, defaults in enumerate(inner):
            # PETSc reads an option with no number for every split.
            kept = {key: value for key, value in defaults.items() if f"fieldsplit_{key}" not in options.chosen}
            options.suggest({f"fieldsplit_{i}_{key}": value for key, value in kept.items()})

    @property
    def needs_surrogate(self) -> bool:
        return not self.has_terms and any(
            value in ("surrogate", f"{PACKAGE}.SurrogateSchur") for value in map(str, self._options.values.values())
        )


def _python_type(options: SolverOptions) -> str:
    kind = options.values.get("pc_python_type", "")
    return f"{kind.__module__}.{kind.__name__}" if isinstance(kind, type) else str(kind)
