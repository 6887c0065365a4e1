"""The columns that trees split on, read back from an observation's features and tokens.

Trees want a number as it is and a category as one code. They have no use for curves or Fourier
features. Ids and words count only if they are among the commonest in the rows that were fitted.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.features import features_of
from banditfleet.common.schema.fields import Category
from banditfleet.common.schema.schema import Schema
from banditfleet.common.schema.tokens import GROUP_SHIFT, MANY, Tokens

# A token must be in this many rows for a tree to split on it.
_MIN_ROWS_OF_TOKEN = 10
# The most fields of ids that get a column, the most ids in each, and the most words and tags.
_MAX_ID_FIELDS, _MAX_IDS, _MAX_WORDS = 16, 62, 32


class TreeColumns:
    """The columns are, in order: numbers, words, categories and ids. The last two hold codes.

    numbers: positions in the feature vector.
    words: the keys of tokens. A word's column is 1 if the row has it.
    categories: for each, the positions of its indicators in the feature vector.
    ids: for each field, the keys of its tokens.

    Codes count from 1 in the order given. Any other value, and a missing one, has the code 0.
    """

    def __init__(
        self,
        numbers: Sequence[int],
        words: Sequence[int],
        categories: Sequence[Sequence[int]],
        ids: Sequence[Sequence[int]],
    ) -> None:
        self._given = numbers, words, categories, ids
        self.first_coded = len(numbers) + len(words)
        # How many codes each coded column has.
        self.code_counts = [len(values) + 1 for values in (*categories, *ids)]
        self.count = self.first_coded + len(self.code_counts)
        self._numbers = np.array(numbers, np.intp)
        self._indicators = np.array([at for places in categories for at in places], np.intp)
        self._indicator_codes = np.zeros((len(self._indicators), len(categories)))
        start = 0
        for index, places in enumerate(categories):
            self._indicator_codes[start : start + len(places), index] = range(1, len(places) + 1)
            start += len(places)
        self._category_columns = slice(self.first_coded, self.first_coded + len(categories))
        # By token: its column, and the value that it puts there.
        self._cells = {key: (column, 1) for column, key in enumerate(words, len(numbers))}
        for column, keys in enumerate(ids, self._category_columns.stop):
            self._cells |= {key: (column, code) for code, key in enumerate(keys, 1)}

    @classmethod
    def for_rows(cls, schema: Schema, tokens: Sequence[Tokens | None]) -> Self:
        """The columns of a schema, with the commonest of these rows' tokens."""
        features = features_of(schema)
        numbers: list[int] = []
        categories = []
        for side in (features.row, features.action):
            for name, field in side.fields.items():
                place = side.places[name]
                places = [features.feature_of[at] for at in range(place.start, place.stop)]
                if isinstance(field, Category):
                    categories.append(places)
                else:
                    numbers += places
        counts: Counter[int] = Counter()
        for of_row in filter(None, tokens):
            counts.update(of_row.keys.tolist())
        words = []
        ids: dict[int, list[int]] = {}
        for key, count in counts.most_common():
            if count < _MIN_ROWS_OF_TOKEN:
                break
            if not key & MANY:
                ids.setdefault(key >> GROUP_SHIFT, []).append(key)
            elif count < len(tokens):
                words.append(key)
        commonest_ids = [keys[:_MAX_IDS] for keys in ids.values()][:_MAX_ID_FIELDS]
        return cls(numbers, words[:_MAX_WORDS], categories, commonest_ids)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        words = [int(key, 16) for key in plain["words"]]
        ids = [[int(key, 16) for key in keys] for keys in plain["ids"]]
        return cls(plain["numbers"], words, plain["categories"], ids)

    def plain(self) -> dict[str, Any]:
        """Tokens are written in hexadecimal, since many readers of JSON round large integers."""
        numbers, words, categories, ids = self._given
        return {
            "numbers": numbers,
            "words": [f"{key:x}" for key in words],
            "categories": categories,
            "ids": [[f"{key:x}" for key in keys] for keys in ids],
        }

    def of(self, rows: Floats, tokens: Sequence[Tokens | None]) -> Floats:
        """The (N, count) columns of (N, p) features. `tokens` may be empty if no row has any."""
        table = np.zeros((len(rows), self.count))
        table[:, : len(self._numbers)] = rows.take(self._numbers, axis=1)
        if len(self._indicators):
            # Indicators are centred, so only that of the row's own value is above zero.
            is_on = rows.take(self._indicators, axis=1) > 0
            table[:, self._category_columns] = is_on.dot(self._indicator_codes)
        for index, of_row in enumerate(tokens if self._cells else ()):
            if of_row:
                for column, value in filter(None, map(self._cells.get, of_row.keys.tolist())):
                    table[index, column] = value
        return table
