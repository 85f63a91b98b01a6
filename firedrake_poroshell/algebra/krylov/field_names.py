"""Turns the names of fields, in a block method's options, into the numbers that PETSc takes."""

import re
from collections.abc import Sequence

from .options import SolverOptions, listed

PREFIXES = {
    "Uzawa": "uzawa",
    "NestedUzawa": "nested_uzawa",
    "BlockTriangular": "triangular",
    "BlockDiagonal": "diagonal",
    "AugmentedLagrangian": "augmented",
}
FIELDS_OPTION = re.compile(rf"(.*?)pc_(fieldsplit|{'|'.join(PREFIXES.values())})_(\d+)_fields")
Groups = list[list[int]]


class FieldNames:
    """Args: `fields` are the system's, and `every` the model's."""

    def __init__(self, options: SolverOptions, fields: Sequence[str], every: Sequence[str]) -> None:
        self._options, self._fields, self._every = options, list(fields), list(every)

    def numbered(self, prefix: str, name: str, fields: list[str]) -> Groups:
        """The user's blocks at one level. Below it, numbers count from the first field of each block."""
        options, groups = self._options, []
        keys = [m for key in options.chosen if (m := FIELDS_OPTION.fullmatch(key)) and m.group(1, 2) == (prefix, name)]
        for match in sorted(keys, key=lambda match: int(match[3])):
            words = re.findall(r"[^\s,()\[\]'\"]+", str(options.chosen[match[0]]))
            groups.append([number for word in words if (number := self._number(match[0], word, fields)) is not None])
            options.overrule(match[0], None)
        rest = [field for field in range(len(fields)) if not any(field in group for group in groups)]
        if len(keys) == 1 and int(keys[0][3]) < 2:
            groups.insert(1 - int(keys[0][3]), rest)
        elif keys and name == "fieldsplit":
            groups.append(rest)
        groups = [group for group in groups if group]
        if len(groups) > 1:
            self.set_groups(prefix, name, groups)
        if name == "fieldsplit" and not prefix:
            self.name_splits(groups)
        self.number_inside(prefix, name, fields, groups)
        return groups

    def number_inside(self, prefix: str, name: str, fields: list[str], groups: Groups) -> None:
        # Within one field, the numbers are those of its components.
        for i, group in (item for item in enumerate(groups) if len(item[1]) > 1):
            inner, chosen = f"{prefix}{name}_{i}_", self._options.chosen
            for kind in {m[2] for key in chosen if (m := FIELDS_OPTION.fullmatch(key)) and m[1] == inner}:
                self.numbered(inner, kind, [fields[field] for field in group])

    def _number(self, option: str, word: str, fields: list[str]) -> int | None:
        """None for a field of the model that this system leaves out, so that one command serves all of its solves."""
        every = self._every
        known = every if fields == every[: len(fields)] else fields
        name = known[int(word)] if word.isdecimal() and int(word) < len(known) else word
        if name not in every:
            raise ValueError(
                f"-{self._options.prefix}{option} has {word!r}, which is no field. The fields are: {listed(fields)}."
            )
        return fields.index(name) if name in fields else None

    def set_groups(self, prefix: str, name: str, groups: Groups) -> None:
        for i, group in enumerate(groups):
            self._options.overrule(f"{prefix}pc_{name}_{i}_fields", ",".join(map(str, group)))

    def name_splits(self, groups: Groups) -> None:
        """The prefix fieldsplit_velocity_ stands for that of the split which holds the velocity."""
        options = self._options
        for i, group in enumerate(groups):
            for prefix in (f"fieldsplit_{self._fields[field]}_" for field in group):
                for key, value in [item for item in options.chosen.items() if item[0].startswith(prefix)]:
                    options.overrule(key, None)
                    options.overrule(renamed := f"fieldsplit_{i}_{key.removeprefix(prefix)}", value or "")
                    options.expected.add(renamed)
