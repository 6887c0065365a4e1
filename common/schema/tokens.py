"""Hashes ids, words, tags and rare categories into the keys of sparse effects.

A key is a 63-bit integer: three flags, 15 bits that name its group, and 45 bits of its value's
hash. A group is one kind of token of one field, such as the words of `query`, and its effects share
a prior variance. Stored and shared effects depend on every constant here.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from hashlib import blake2b
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.schema.fields import Category, Field
from banditfleet.common.schema.history import SIDES, revisions_of, slots_of
from banditfleet.common.schema.schema import Contents, Schema
from banditfleet.common.schema.token_fields import Id, Text, Vector
from banditfleet.common.schema.values import as_category, is_missing, rows_at, unwrapped
from banditfleet.common.schema.words import folded

# `key >> GROUP_SHIFT` identifies a key's group, with its flags.
GROUP_SHIFT = 45
_VALUE_MASK = (1 << GROUP_SHIFT) - 1
_GROUP_MASK = (1 << 60) - 1 - _VALUE_MASK
# The effect must never leave the site.
LOCAL = 1 << 62
# A row has many tokens of this group at once, as it has words, where it has only one id.
MANY = 1 << 61
# The token stands for a pair: one of the row's tokens with one of the action's.
_CROSSED = 1 << 60
# Each of a field's n tokens has the weight n to this power, so that long texts count for more than
# short ones, but far less than in proportion.
_WEIGHT_POWER = -0.25
# The row's first so many tokens are paired with as many of a described action's.
_MAX_CROSSED = 8
# An odd multiplier, by which two hashes are mixed into one that depends on their order.
_MIXER = 0x2545F4914F6CDD1D

# One field's keys, and the weight of each.
_Reader = Callable[[Any], tuple[Sequence[int], Sequence[float]]]


class Tokens(NamedTuple):
    """The sparse features of one observation, as two vectors.

    For the candidates of a decision between described actions they are matrices, with a row for
    each candidate. A weight of 0 is then padding, and the first column is the candidate's name.
    """

    keys: Integers
    weights: Floats

    def of_candidate(self, index: int) -> "Tokens":
        used = self.weights[index] != 0
        return Tokens(self.keys[index, used], self.weights[index, used])

    def to_bytes(self) -> bytes:
        return self.keys.astype("<i8").tobytes() + self.weights.astype("<f8").tobytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        count = len(data) // 16
        return cls(np.frombuffer(data, "<i8", count), np.frombuffer(data, "<f8", count, 8 * count))


class Hasher:
    """Makes the tokens of a schema's rows and actions. Wrong values raise InputError."""

    def __init__(self, schema: Schema) -> None:
        self._seed = Contents(schema).seed
        # As first defined, so that a value which a category has gained keeps its sparse effect.
        fields, attributes = (
            {slot.name: slot.field for slot in slots_of(revisions_of(schema), side) if slot.in_use}
            for side in SIDES
        )
        # The groups that each field of a row may give, as `key >> GROUP_SHIFT`.
        self._groups: dict[str, set[int]] = {}
        self._row = self._readers("field", fields)
        self._attributes = self._readers("attribute", attributes)
        self._name_key = self._hash_function("name", "", 0)
        # Listed categories have dense features, so their tokens serve only for pairs.
        self._listed = [
            (name, self._hash_function("listed", name, LOCAL * field.local))
            for name, field in sorted(attributes.items())
            if isinstance(field, Category)
        ]
        self._categories = {n for n, field in fields.items() if isinstance(field, Category)}

    def of_row(self, row: Mapping[str, Any]) -> Tokens | None:
        """None if the row has no tokens."""
        keys: list[int] = []
        weights: list[float] = []
        for name, read in self._row:
            more_keys, more_weights = read(row.get(name))
            if more_keys:
                keys += more_keys
                weights += more_weights
        return Tokens(np.array(keys, np.int64), np.array(weights)) if keys else None

    def of_columns(self, columns: Mapping[str, Sequence[Any]], count: int) -> list[Tokens | None]:
        """The tokens of each row of these columns."""
        used = {}
        for name, read in self._row:
            if name in columns:
                cells = columns[name]
                # Most categories have only listed values, which their distinct cells show quickly.
                if name not in self._categories or any(read(cell)[0] for cell in _distinct(cells)):
                    used[name] = cells
        return list(map(self.of_row, rows_at(used, range(count)))) if used else [None] * count

    def of_actions(self, names: Sequence[str], described: Sequence[Mapping[str, Any]]) -> Tokens:
        """The tokens of described actions by themselves: each one's name, and its attributes'."""
        found = []
        for action, attributes in zip(names, described, strict=True):
            keys, weights = [self._name_key(action)], [1.0]
            for name, key_of in self._listed:
                if not is_missing(value := attributes.get(name)):
                    keys.append(key_of(folded(as_category(value) or "")))
                    weights.append(0.0)
            for name, read in self._attributes:
                more_keys, more_weights = read(attributes.get(name))
                keys += more_keys
                weights += more_weights
            found.append((keys, weights))
        shape = len(found), max(len(keys) for keys, _ in found)
        padded = Tokens(np.zeros(shape, np.int64), np.zeros(shape))
        for index, (keys, weights) in enumerate(found):
            padded.keys[index, : len(keys)], padded.weights[index, : len(keys)] = keys, weights
        return padded

    def name_key(self, action: str) -> int:
        """The key of the effect of a described action's own name."""
        return self._name_key(action)

    def of_candidates(self, row: Tokens | None, actions: Tokens) -> Tokens:
        """For each described action: its own tokens, the row's, and pairs of the two."""
        if row is None:
            return actions
        count = len(actions.keys)
        left, right = row.keys[:_MAX_CROSSED], actions.keys[:, :_MAX_CROSSED, None]
        # Integer arrays wrap round on overflow, which is what a hash wants.
        groups = ((left >> GROUP_SHIFT) * _MIXER + (right >> GROUP_SHIFT)) * _MIXER & _GROUP_MASK
        flags = (left | right) & (LOCAL | MANY) | _CROSSED
        pairs = flags | groups | (left * _MIXER + right) & _VALUE_MASK
        of_action = np.where(actions.weights == 0, actions.keys != 0, actions.weights)
        pair_weights = row.weights[:_MAX_CROSSED] * of_action[:, :_MAX_CROSSED, None]
        keys = actions.keys, np.tile(row.keys, (count, 1)), pairs.reshape(count, -1)
        weights = actions.weights, np.tile(row.weights, (count, 1)), pair_weights.reshape(count, -1)
        return Tokens(np.hstack(keys), np.hstack(weights))

    def corrected(self, tokens: Tokens | None, values: Mapping[str, Any]) -> Tokens | None:
        """An observation's tokens, with some fields' values replaced. Stale pairs are dropped."""
        stale: Collection[int] = {group for name in values for group in self._groups.get(name, ())}
        new = self.of_row(values)
        if tokens is None or not stale:
            return new or tokens
        of_fields = np.isin(tokens.keys >> GROUP_SHIFT, list(stale))
        if {*tokens.keys[of_fields].tolist()} == {*(new.keys.tolist() if new else ())}:
            kept = ~of_fields
        else:
            kept = ~of_fields & (tokens.keys & _CROSSED == 0)
        parts = [Tokens(tokens.keys[kept], tokens.weights[kept]), *([new] if new else ())]
        keys, weights = map(np.concatenate, zip(*parts, strict=True))
        return Tokens(keys, weights) if len(keys) else None

    def _readers(self, role: str, fields: Mapping[str, Field]) -> list[tuple[str, _Reader]]:
        """Fields with one token come first, since only the first tokens are paired."""
        order = sorted(fields, key=lambda n: (not isinstance(fields[n], Id | Category), n))
        readers = ((name, self._reader(role, name, fields[name])) for name in order)
        return [(name, read) for name, read in readers if read]

    def _reader(self, role: str, name: str, field: Field) -> _Reader | None:
        def hash_function(purpose: str, flags: int) -> Callable[[str], int]:
            key_of = self._hash_function(f"{role} {purpose}", name, flags | LOCAL * field.local)
            if role == "field":
                self._groups.setdefault(name, set()).add(key_of("") >> GROUP_SHIFT)
            return key_of

        if isinstance(field, Vector):
            if field.length == len(field.variances):
                return None  # Every coordinate is a dense feature.
            return _coordinates(field.reader(name), field.length, hash_function("coordinate", MANY))
        if not (tokenize := field.tokenizer(name)):
            return None
        if isinstance(field, Text):
            functions = (hash_function("word", MANY), hash_function("bigram", MANY))
            return _text(tokenize, *functions, hash_function("value", 0))
        key_of = hash_function("value", 0 if isinstance(field, Id | Category) else MANY)

        def read(value: Any) -> tuple[Sequence[int], Sequence[float]]:
            if not (texts := tokenize(value)):
                return (), ()
            return list(map(key_of, texts)), _weights(len(texts))

        return read

    def _hash_function(self, purpose: str, name: str, flags: int) -> Callable[[str], int]:
        """Gives the key of a token of one group."""
        salted = blake2b(f"{self._seed} {purpose} {name}\0".encode(), digest_size=8)
        prefix = flags | int.from_bytes(salted.digest()) & _GROUP_MASK

        def key_of(text: str) -> int:
            hashed = salted.copy()
            hashed.update(text.encode(errors="surrogatepass"))
            return prefix | int.from_bytes(hashed.digest()) & _VALUE_MASK

        return key_of


def _distinct(cells: Sequence[Any]) -> Collection[Any]:
    try:
        return set(cells.tolist() if isinstance(cells, np.ndarray) else cells)
    except TypeError:  # A cell is a list, which its reader will refuse.
        return cells


def _weights(count: int) -> list[float]:
    return [count**_WEIGHT_POWER] * count if count else []


def _text(
    tokenize: Callable[[Any], Sequence[str]],
    word_key: Callable[[str], int],
    bigram_key: Callable[[str], int],
    value_key: Callable[[str], int],
) -> _Reader:
    """A text's words, each with the next, and the whole text, which may well come again."""

    def read(value: Any) -> tuple[Sequence[int], Sequence[float]]:
        if not (words := tokenize(value)):
            return (), ()
        bigrams = [bigram_key(f"{first} {second}") for first, second in pairwise(words)]
        keys = [value_key(folded(unwrapped(value))), *map(word_key, words), *bigrams]
        return keys, [1.0, *_weights(len(words)), *_weights(len(bigrams))]

    return read


def _coordinates(
    read_vector: Callable[[Any], Floats | None], length: int, key_of: Callable[[str], int]
) -> _Reader:
    """A long vector's coordinates, each a token. They learn what its projection cannot see."""
    keys = [key_of(str(index)) for index in range(length)]

    def read(value: Any) -> tuple[Sequence[int], Sequence[float]]:
        vector = read_vector(value)
        return ((), ()) if vector is None else (keys, vector.tolist())

    return read
