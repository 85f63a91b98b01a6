"""Abaqus input files. Element sets, surfaces and node sets become named groups. Nothing but the mesh is read."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..contents import SHAPES, Block, FileContents, MeshFileError, renumber, shape_with, whole_numbers
from ..facet_files import add_node_sets
from ..numbers import TextNumbers
from ..sources import expansion_limit, named_file, read_text, too_large
from .abaqus_groups import Combination, ElementFinder, Name, Surface, plain_names

# The dimension of each family of elements, whose names go on with their number of nodes.
FAMILIES = {3: r"[A-Z]*C3D", 1: r"T[23]D", 2: r"CP[SE]G?|CG?AX|[AD]C2D|[AD]CAX|(?:SF)?M3D|R3D|F3D|STRI|D?S"}
CONTINUA = r"[A-Z]*C3D|CP[SE]|CG?AX|[AD]C2D|[AD]CAX"
"""The families that fill space or the plane, as shells and membranes do not."""
GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
JOINTS = (
    *("TIE", "MPC", "EQUATION", "COUPLING", "KINEMATIC COUPLING", "DISTRIBUTING COUPLING", "SHELL TO SOLID COUPLING"),
    *("RIGID BODY", "EMBEDDED ELEMENT", "FASTENER"),
)
CHANGES = ("IMPERFECTION", "IMPORT", "MODEL CHANGE", "SYMMETRIC MODEL GENERATION", "ADJUST")
EFFECTS = dict.fromkeys(JOINTS, "the nodes that they join stay apart")
EFFECTS |= dict.fromkeys(CHANGES, "the mesh is as it was before them")
LEFT_OUT = {key.replace(" ", ""): f"its *{key} cards are left out, so {effect}." for key, effect in EFFECTS.items()}
SCOPE = 2**40
"""Labels are an instance's own, so each instance adds another multiple of this to them."""


class Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    data: bytes


def read_abaqus(path: Path) -> FileContents:
    deck = _Deck()
    deck.run(deck.cards(path))
    return deck.contents()


def _numbers(card: Card, data: bytes) -> np.ndarray:
    return TextNumbers(f"*{card.keyword}", data.replace(b",", b" ").replace(b"D", b"e")).rest()


def _labels(values: np.ndarray) -> np.ndarray:
    labels = whole_numbers(values, "labels")
    if not ((labels >= 0) & (labels < SCOPE)).all():
        raise MeshFileError("it has a label that is negative or huge. The file is corrupt.")
    return labels


def _shape(kind: str) -> str | None:
    """The shape of an element type, or None for a spring, a mass or the like."""
    if beam := re.match(r"B[23]([123])", kind):
        return "line3" if beam[1] == "2" else "line"
    for dimension, family in FAMILIES.items():
        if match := re.match(rf"(?:{family})(\d{{1,2}})", kind):
            return shape_with(dimension, 6 if kind.startswith("STRI65") else int(match[1]))
    return None


class _Deck:
    """Sets and surfaces are kept by the name that other cards use: in upper case, after that of any instance."""

    def __init__(self) -> None:
        self._room, self._seen = float(expansion_limit(0)), set[Path]()
        self._scopes, self._instance = {"": 0}, ""
        self._nodes: list[tuple[np.ndarray, np.ndarray]] = []
        self._elements: list[tuple[np.ndarray, Block]] = []
        self._is_continuum: list[bool] = []
        self._sets: dict[str, dict[str, list[np.ndarray]]] = {"NSET": defaultdict(list), "ELSET": defaultdict(list)}
        self._surfaces: dict[str, Surface] = defaultdict(list)
        self._node_surfaces: dict[str, list[np.ndarray]] = defaultdict(list)
        self._names: dict[str, Name] = {}
        self._owners = {"": ("", "")}
        self._skipped: set[str] = set()
        self._remarks: list[str] = []

    def _charge(self, size: float) -> None:
        self._room -= size
        if self._room < 0:
            raise too_large("its includes, instances and sets")

    def _text(self, path: Path, depth: int) -> bytes:
        if depth > 9:
            raise MeshFileError("its *INCLUDE cards are nested without end.")
        if path.resolve() not in self._seen:
            self._seen.add(path.resolve())
            self._room += expansion_limit(path.stat().st_size) - expansion_limit(0)
        text = re.sub(rb"(?m)^[ \t]*\*\*[^\n]*", b"", read_text(path))
        self._charge(len(text) + 10_000)

        def included(match: re.Match[bytes]) -> bytes:
            return self._text(named_file(path, match[2].strip(b' \t\r"').decode(errors="replace")), depth + 1) + b"\n"

        text = re.sub(rb"(?im)^[ \t]*\*(include)\s*,\s*input\s*=([^,\n]*)[^\n]*", included, text)
        pattern = rb"(?im)^([ \t]*\*(?:node|element)\s*(?:,[^\n]*?)?),\s*input\s*=([^,\n]*)([^\n]*)"
        return re.sub(pattern, lambda match: match[1] + match[3] + b"\n" + included(match), text)

    def cards(self, path: Path) -> list[Card]:
        _, *parts = re.split(rb"(?m)^[ \t]*\*((?:[^\n]*,[ \t\r]*\n(?=[ \t]*[A-Za-z]))*[^\n]*)", self._text(path, 0))
        cards = []
        for line, data in zip(parts[::2], parts[1::2], strict=True):
            keyword, *words = line.decode(errors="surrogateescape").split(",")
            pairs = (word.partition("=") for word in words)
            options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
            cards.append(Card("".join(keyword.upper().split()), options, data))
        return cards

    def run(self, cards: list[Card]) -> None:
        """A part's cards are carried out for each instance of it, or once if the file has no instances."""
        parts, recording, placement = dict[str, list[Card]](), None, (0, Card("", {}, b""))
        has_instances = any(card.keyword == "INSTANCE" for card in cards)
        for card in cards:
            name = card.options.get("NAME", "").upper()
            if card.keyword == "PART" and has_instances:
                recording = parts[name] = []
            elif card.keyword in ("PART", "INSTANCE"):
                self._instance, placement = name, (len(self._nodes), card)
                self._scopes.setdefault(name, len(self._scopes) * SCOPE)
                self._owners.setdefault(name, (card.options.get("NAME", ""), card.options.get("PART", name).upper()))
                for recorded in parts.get(card.options.get("PART", "").upper(), []):
                    self._carry_out(recorded)
            elif card.keyword in ("ENDPART", "ENDINSTANCE"):
                if card.keyword == "ENDINSTANCE":
                    self._place(*placement)
                recording, self._instance = None, ""
            elif recording is not None:
                recording.append(card)
            else:
                self._carry_out(card)
        if recording is not None or self._instance:
            raise MeshFileError("it ends inside a part or an instance. The file was cut short.")

    def _place(self, first: int, card: Card) -> None:
        """Apply an instance's translation, and then any rotation about the line through two points."""
        numbers = _numbers(card, card.data)
        if len(numbers) not in (0, 2, 3, 10) or not (np.abs(numbers) < 1e50).all():
            raise MeshFileError("an *INSTANCE does not have a shift of three numbers and a turn of seven.")
        shift, start, end, angle = np.split(np.pad(numbers, (0, 10 - len(numbers))), [3, 6, 9])
        turn = Rotation.from_rotvec((end - start) / (np.linalg.norm(end - start) or 1) * np.radians(angle % 360))
        for _, points in self._nodes[first:]:
            points[:] = turn.apply(points + shift - start) + start if angle.any() else points + shift

    def _carry_out(self, card: Card) -> None:
        self._charge(len(card.data) + 1000)
        is_mapped = card.keyword == "SYSTEM" and card.data.strip()
        is_polar = card.keyword == "NODE" and card.options.get("SYSTEM", "R") != "R"
        if card.keyword in GENERATORS or is_mapped or is_polar:
            raise MeshFileError(
                f"its *{card.keyword} card generates or maps part of the mesh. Import the file into Abaqus/CAE and "
                "write it again, which lists every node and element."
            )
        if card.keyword == "NODE":
            self._add_nodes(card)
        elif card.keyword == "ELEMENT":
            self._add_elements(card)
        elif card.keyword in self._sets:
            self._add_to_set(card, card.keyword, self._members(card))
        elif card.keyword == "SURFACE":
            self._add_surface(card)
        elif card.keyword in LEFT_OUT:
            self._remarks.append(LEFT_OUT[card.keyword])
        elif card.keyword == "CONTACTPAIR" and "TIED" in card.options:
            self._remarks.append("its tied *CONTACT PAIR cards are left out, so the nodes that they join stay apart.")

    def _key(self, card: Card, option: str) -> str:
        name = card.options.get(option, "")
        key = f"{self._instance}.{name.upper()}" if self._instance else name.upper()
        self._names.setdefault(key, Name(name, *self._owners[self._instance]))
        return key

    def _add_surface(self, card: Card) -> None:
        key, kind = self._key(card, "NAME"), card.options.get("TYPE", "ELEMENT").upper()
        text = card.data.decode(errors="surrogateescape").upper()
        lines = [[word.strip() for word in f"{line},".split(",")] for line in text.splitlines() if line.strip()]
        if "COMBINE" in card.options:
            words = [word.replace('"', "") for line in lines for word in line if word]
            self._combine(key, card.options["COMBINE"].upper() or "UNION", words)
        elif "CROP" in card.options or kind not in ("ELEMENT", "NODE"):
            self._leave_out(key)
        elif kind == "NODE":
            self._node_surfaces[key] += [self._named("NSET", line[0], self._instance) for line in lines]
        else:
            for member, side, *_ in lines:
                labels = self._named("ELSET", member, self._instance) if member else self._all_elements()
                self._surfaces[key].append((labels, side))

    def _combine(self, key: str, operation: str, words: list[str]) -> None:
        keys = [own if (own := f"{self._instance}.{word}") in self._names else word for word in words]
        if unknown := [word for word in keys if word not in self._names]:
            raise MeshFileError(f"it uses the surface {unknown[0][:40]!r}, which it does not define before that.")
        if operation in ("UNION", "INTERSECTION", "DIFFERENCE") and keys and set(keys) <= self._surfaces.keys():
            self._surfaces[key].append(Combination(operation, keys))
        elif operation == "UNION" and keys and set(keys) <= self._node_surfaces.keys():
            parts = [part for other in keys for part in self._node_surfaces[other]]
            self._charge(8 * sum(map(len, parts)) + 100 * len(parts))
            self._node_surfaces[key] += parts
        else:
            self._leave_out(key)

    def _leave_out(self, key: str) -> None:
        name = self._names[key].own[:80]
        self._remarks.append(f"its surface {name!r} is left out, since it is not a list of faces or of nodes.")

    def _all_elements(self) -> np.ndarray:
        """The labels of the present instance's elements, or outside an instance of all so far."""
        labels = np.concatenate([np.zeros(0, dtype=int), *(own for own, _ in self._elements)])
        self._charge(labels.nbytes)
        return labels[labels // SCOPE == self._scopes[self._instance] // SCOPE] if self._instance else labels

    def _add_to_set(self, card: Card, kind: str, labels: np.ndarray) -> None:
        if card.options.get(kind):
            self._sets[kind][self._key(card, kind)].append(labels)

    def _add_nodes(self, card: Card) -> None:
        """Lines that leave out coordinates have zeros there."""
        by_width = defaultdict(list)
        for line in filter(bytes.strip, card.data.splitlines()):
            by_width[len(line.replace(b",", b" ").split())].append(line)
        for width, lines in by_width.items():
            values = _numbers(card, b"\n".join(lines))
            if width < 3 or len(values) != width * len(lines) or re.search(rb",\s*,", b"\n".join(lines)):
                raise MeshFileError("a *NODE line lacks a coordinate. The file is cut short or corrupt.")
            table = np.pad(values.reshape(-1, width), ((0, 0), (0, 1)))
            self._nodes.append((self._scopes[self._instance] + _labels(table[:, 0]), table[:, 1:4].copy()))
            self._add_to_set(card, "NSET", self._nodes[-1][0])

    def _add_elements(self, card: Card) -> None:
        if (shape := _shape(kind := card.options.get("TYPE", "").upper())) is None:
            self._skipped.add(kind[:40])
            self._add_to_set(card, "ELSET", np.zeros(0, dtype=int))
            return
        labels = self._scopes[self._instance] + _labels(_numbers(card, card.data))
        if len(labels) % (SHAPES[shape].nodes + 1):
            raise MeshFileError(f"an element of type {kind} lacks a node. The file is cut short or corrupt.")
        table = labels.reshape(-1, SHAPES[shape].nodes + 1)
        self._elements.append((table[:, 0], Block(shape, table[:, [1, 3, 2]] if shape == "line3" else table[:, 1:])))
        self._is_continuum.append(bool(re.match(CONTINUA, kind)))
        self._add_to_set(card, "ELSET", table[:, 0])

    def _members(self, card: Card) -> np.ndarray:
        instance = card.options.get("INSTANCE", self._instance).upper()
        if instance not in self._scopes:
            raise MeshFileError(f"a set belongs to the instance {instance[:40]!r}, which the file does not define.")
        parts = [np.zeros(0, dtype=int)]
        if card.keyword == "NSET" and "ELSET" in card.options:
            elements = self._named("ELSET", card.options["ELSET"].upper(), instance)
            parts += [np.unique(block.nodes[np.isin(own, elements)]) for own, block in self._elements]
            self._charge(8 * sum(map(len, parts)) + 100 * len(parts))
        elif "GENERATE" in card.options:
            for line in filter(bytes.strip, card.data.splitlines()):
                first, last, step = np.r_[_labels(_numbers(card, line)), 1, 1, 1][:3].tolist()
                self._charge(8 * max(last - first, 0) / max(step, 1))
                parts.append(self._scopes[instance] + np.arange(first, last + 1, max(step, 1)))
        elif re.search(rb"[^\d\s,]", card.data):
            words = re.split(r"[,\n]", card.data.decode(errors="surrogateescape").upper())
            parts += [self._named(card.keyword, word, instance) for word in words if word.strip()]
        else:
            parts.append(self._scopes[instance] + _labels(_numbers(card, card.data)))
        return np.concatenate(parts)

    def _named(self, kind: str, word: str, instance: str) -> np.ndarray:
        """The labels that a word stands for: a set or one label, perhaps after the name of an instance and a dot."""
        word = word.strip().replace('"', "")
        for key in (f"{instance}.{word}", word):
            if key in self._sets[kind]:
                self._charge(8 * sum(map(len, self._sets[kind][key])))
                return np.concatenate(self._sets[kind][key])
            scope, _, label = key.rpartition(".")
            if scope in self._scopes and re.fullmatch(r"[0-9]{1,12}", label):
                return np.array([self._scopes[scope] + int(label)])
        raise MeshFileError(f"it uses the set {word[:40]!r}, which it does not define before that.")

    def contents(self) -> FileContents:
        if not self._nodes or not self._elements:
            skipped = f" Its elements of type {', '.join(sorted(self._skipped))} are not known." * bool(self._skipped)
            raise MeshFileError(f"it has no *NODE or no *ELEMENT cards, so it holds no Abaqus mesh.{skipped}")
        tags, points = map(np.concatenate, zip(*self._nodes, strict=True))
        blocks = [block for _, block in self._elements]
        contents = FileContents(renumber(tags, points, blocks), blocks, remarks=list(dict.fromkeys(self._remarks)))
        if self._skipped:
            contents.remarks.append(f"its elements of type {', '.join(sorted(self._skipped))} are left out.")
        # Groups go by their keys at first, which keep the scopes apart.
        self._add_element_groups(contents)
        tags, node_sets = np.sort(tags), {**self._sets["NSET"], **self._node_surfaces}
        public = {key: np.concatenate(parts) for key, parts in node_sets.items() if parts and self._is_public(key)}
        add_node_sets(contents, [(None, key, np.flatnonzero(np.isin(tags, labels))) for key, labels in public.items()])
        claims = [(contents.dimension - 1, key) for key in public]
        contents.names, remarks = plain_names(contents.names, claims, self._names)
        contents.remarks += remarks
        return contents

    def _add_element_groups(self, contents: FileContents) -> None:
        finder = ElementFinder(self._elements, self._is_continuum, self._charge)
        sets = {key: parts for key, parts in self._sets["ELSET"].items() if self._is_public(key)}
        groups = [(key, finder.elements(np.concatenate(parts))) for key, parts in sets.items()]
        groups += [entry for entry in finder.surfaces(self._surfaces).items() if self._is_public(entry[0])]
        ids: dict[tuple[int, str], int] = {}
        counts = dict.fromkeys(range(4), 0)
        for key, blocks in groups:
            for block in blocks:
                if (group := (block.dimension, key)) not in ids:
                    ids[group] = counts[block.dimension] = counts[block.dimension] + 1
                    contents.names.append((block.dimension, ids[group], key))
                contents.blocks.append(block.as_group(ids[group]))

    def _is_public(self, key: str) -> bool:
        """Names that start with an underscore are Abaqus's own."""
        return bool(self._names[key].own) and not self._names[key].own.startswith("_")
