"""Turns a Bandit's rows and actions into features. It checks them before anything changes."""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast, unchecked
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.actions import read_action, read_actions
from banditfleet.common.schema.features import Spread, features_of
from banditfleet.common.schema.schema import Contents, Schema
from banditfleet.common.schema.tokens import Tokens
from banditfleet.common.schema.values import is_missing

# Calibrates the raw forecast of the named field.
Correct = Callable[[str, Forecast], Forecast]
# Raw forecasts by field, as plain data for an open decision to keep; or None if there were none.
Issued = dict[str, Any] | None


class Offer(NamedTuple):
    """The actions among which one decision is made."""

    names: tuple[str, ...]
    # A row of numbers for each action, if attributes describe them.
    attributes: Floats | None
    # Each action's attributes as they were given, for the decision log.
    described: Sequence[Mapping[str, Any]] = ()
    # The tokens of described actions, with a row for each.
    tokens: Tokens | None = None
    # The caller named no actions, so these are the schema's.
    by_default: bool = False
    # The schema's retired actions, if `by_default`. Any that are among `names` are there only for
    # a caller in shadow mode who still plays them: the bandit never picks one.
    retired: frozenset[str] = frozenset()

    def only(self, names: Sequence[str]) -> "Offer":
        """The offer of these of its actions. It serves to score and to log, not to encode."""
        if self.attributes is None:
            return Offer(tuple(names), None)
        positions = self.positions_of(names)
        described = [self.described[position] for position in positions]
        return Offer(tuple(names), self.attributes[positions], described)

    def positions_of(self, names: Sequence[str]) -> list[int]:
        positions = {name: position for position, name in enumerate(self.names)}
        return [positions[name] for name in names]


class Encoded(NamedTuple):
    """One row, as the learner takes it."""

    # (p,) for named actions, and (K, p) for described ones. The tokens are laid out alike.
    features: Floats
    tokens: Tokens | None
    issued: Issued

    def only(self, offer: Offer, among: Offer) -> "Encoded":
        """For some of the actions of the offer for which it was encoded."""
        if offer.attributes is None:
            return self
        positions, tokens = offer.positions_of(among.names), self.tokens
        tokens = tokens and Tokens(tokens.keys[positions], tokens.weights[positions])
        return Encoded(self.features[positions], tokens, self.issued)

    def of_action(self, position: int) -> "Encoded":
        """What is learned from, if that action is played."""
        if self.features.ndim == 1:
            return self
        tokens = self.tokens and self.tokens.of_candidate(position)
        return Encoded(self.features[position].copy(), tokens, self.issued)

    def scaled(self, weight: float) -> "Encoded":
        """For one action in a slot of this weight. Its first feature, a 1, becomes the weight."""
        if weight == 1:
            return self
        tokens = self.tokens and Tokens(self.tokens.keys, self.tokens.weights * weight)
        return Encoded(self.features * weight, tokens, self.issued)

    def unscaled(self) -> "Encoded":
        return self.scaled(1 / self.features.item(0))


class EncodedBatch(NamedTuple):
    """N rows, as the learner takes them."""

    # (N, p) for named actions, and (K, N, p) for described ones.
    features: Floats
    tokens: Sequence[Tokens | None]
    issued: Sequence[Issued]


class Rows:
    """Encodes the rows of one schema. `correct` calibrates their forecasts."""

    def __init__(self, schema: Schema, correct: Correct, *, ignore_unknown: bool = False) -> None:
        self._ignore_unknown = ignore_unknown
        self.schema, self._features = schema, features_of(schema)
        self._hasher = self._features.hasher
        self._catalogue = Contents(schema).actions
        self._correct = correct
        # The default offer, and the retired actions that it was made without.
        self._usual: tuple[Offer, frozenset[str]] | None = None

    def offer(self, actions: Any, retired: frozenset[str] = frozenset()) -> Offer:
        """These actions, or with None, those of the schema that are not retired."""
        if actions is not None:
            return self.offer_of(list(read_actions(actions).items()))
        usual = self._usual
        if usual is None or usual[1] is not retired:
            self._usual = usual = self.default_offer(retired), retired
        return usual[0]

    def default_offer(self, retired: frozenset[str], still_played: Collection[str] = ()) -> Offer:
        """The schema's actions without the retired ones, except those that are `still_played`."""
        retired = retired.intersection(self._catalogue)
        if len(retired) == len(self._catalogue):
            raise InputError("all of the schema's actions are retired: say which are on offer")
        left_out = retired.difference(still_played)
        offer = self.offer_of([pair for pair in self._catalogue.items() if pair[0] not in left_out])
        return offer._replace(by_default=True, retired=retired)

    def offer_again(self, offer: Offer) -> Offer:
        """The same actions as in an offer that was encoded under an earlier schema."""
        again = self.offer_of(list(zip_longest(offer.names, offer.described)))
        return again._replace(by_default=offer.by_default, retired=offer.retired)

    def one(self, row: Mapping[str, Any], offer: Offer) -> Encoded:
        if self._ignore_unknown:
            row = self._features.row.accepted_of(row)
        issued: Issued = None
        spreads: Sequence[Spread] = ()
        try:
            numbers = self._features.numbers(row)
        except InputError:
            if not (forecasts := _forecasts_in(row)):
                raise
            known = {name: value for name, value in row.items() if name not in forecasts}
            numbers = self._features.numbers(known).copy()
            spreads = self._put_forecasts(numbers, forecasts)
            issued = {
                name: [raw.values.tolist(), raw.weights.tolist(), raw.categorical]
                for name, raw in forecasts.items()
            }
        tokens = self._hasher.of_row(row)
        if offer.tokens:
            tokens = self._hasher.of_candidates(tokens, offer.tokens)
        features = self._features.of(_beside(numbers, offer.attributes), spreads)
        return Encoded(features, tokens, issued)

    def many(
        self, columns: Mapping[str, Sequence[Any]], count: int, offer: Offer, most: int
    ) -> EncodedBatch:
        if count * (1 if offer.attributes is None else len(offer.names)) > most:
            raise InputError(f"there are too many rows: one call takes {most:,} candidates at most")
        if self._ignore_unknown:
            columns = self._features.row.accepted_of(columns)
        try:
            numbers, tokens = self._numbers(columns, count), self._hasher.of_columns(columns, count)
        except InputError:
            # A forecast, or a wrong value: row by row, the error can say which row it is.
            each = [self._numbered(columns, index, offer) for index in range(count)]
            features = np.stack([row.features for row in each], axis=-2)
            return EncodedBatch(features, [r.tokens for r in each], [r.issued for r in each])
        if offer.attributes is None or offer.tokens is None:
            return EncodedBatch(self._features.of(numbers), tokens, [None] * count)
        features = np.array([self._features.of(_beside(numbers, a)) for a in offer.attributes])
        tokens = [self._hasher.of_candidates(of_row, offer.tokens) for of_row in tokens]
        return EncodedBatch(features, tokens, [None] * count)

    def logged(
        self, columns: Mapping[str, Sequence[Any]], count: int, actions: Sequence[Any]
    ) -> tuple[Sequence[str], EncodedBatch]:
        """The name of each row's own action, and the (N, p) features of the two together."""
        if self._ignore_unknown:
            columns = self._features.row.accepted_of(columns)
        if len(actions) != count:
            raise InputError(f"there are {count} rows, but {len(actions)} actions")
        if not count:
            return (), EncodedBatch(np.empty((0, self._features.width)), (), ())
        offer = self.offer_of(list(map(read_action, actions)))
        numbers = _beside(self._numbers(columns, count), offer.attributes)
        tokens = self._hasher.of_columns(columns, count)
        if offer.tokens:
            played = zip(offer.tokens.keys[:, None], offer.tokens.weights[:, None], strict=True)
            tokens = [
                self._hasher.of_candidates(of_row, Tokens(*of_action)).of_candidate(0)
                for of_row, of_action in zip(tokens, played, strict=True)
            ]
        return offer.names, EncodedBatch(self._features.of(numbers), tokens, [None] * count)

    def realised(
        self, expected: Encoded, context: Mapping[str, Any]
    ) -> tuple[Encoded, dict[str, tuple[Forecast, float]]]:
        """The features as things turned out, and each raw forecast with its outcome.

        A forecast whose outcome is not given still counts by its expected features.
        """
        if self._ignore_unknown:
            context = self._features.row.accepted_of(context)
        forecasts = {
            name: unchecked(np.array(values), np.array(weights), categorical=categorical)
            for name, (values, weights, categorical) in (expected.issued or {}).items()
        }
        for name in _forecasts_in(context):
            raise InputError(f"context must say what came of {name!r}, not give a Forecast")
        numbers = self._features.numbers_behind(expected.features)
        self._features.row.overwrite(numbers, context)
        outcomes = {name: context[name] for name in forecasts if not is_missing(context.get(name))}
        still_open = {name: raw for name, raw in forecasts.items() if name not in outcomes}
        features = self._features.of(numbers, self._put_forecasts(numbers, still_open))
        realised = Encoded(features, self._hasher.corrected(expected.tokens, context), None)
        return realised, {name: (forecasts[name], outcome) for name, outcome in outcomes.items()}

    def _numbers(self, columns: Mapping[str, Sequence[Any]], count: int) -> Floats:
        return np.hstack([np.ones((count, 1)), *self._features.row.write_columns(columns, count)])

    def _numbered(self, columns: Mapping[str, Any], index: int, offer: Offer) -> Encoded:
        try:
            return self.one({name: column[index] for name, column in columns.items()}, offer)
        except InputError as error:
            raise InputError(f"the row at position {index}: {error}") from None

    def _put_forecasts(self, numbers: Floats, forecasts: Mapping[str, Forecast]) -> list[Spread]:
        corrected = {name: self._correct(name, raw) for name, raw in forecasts.items()}
        return self._features.row.overwrite(numbers, corrected)

    def offer_of(self, actions: Sequence[tuple[str, Mapping[str, Any] | None]]) -> Offer:
        rows, described = [], []
        for name, attributes in actions:
            if not self._features.described:
                if attributes:
                    raise InputError(f"action {name!r} has attributes, but the schema lists none")
            elif (attributes := attributes or self._catalogue.get(name, attributes)) is None:
                raise InputError(f"the schema has no action {name!r}: give its attributes")
            else:
                writer = self._features.action
                known = writer.accepted_of(attributes) if self._ignore_unknown else attributes
                rows.append(writer.write(known))
                described.append(attributes)
        names = tuple(name for name, _ in actions)
        if not rows:
            return Offer(names, None)
        return Offer(names, np.array(rows), described, self._hasher.of_actions(names, described))


def _forecasts_in(row: Mapping[str, Any]) -> dict[str, Forecast]:
    return {name: value for name, value in row.items() if isinstance(value, Forecast)}


def _beside(numbers: Floats, attributes: Floats | None) -> Floats:
    """Either may be one vector, which then goes with each row of the other."""
    if attributes is None:
        return numbers
    count = len(numbers if numbers.ndim == 2 else attributes)
    return np.hstack([np.broadcast_to(p, (count, p.shape[-1])) for p in (numbers, attributes)])
