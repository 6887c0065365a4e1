"""A Bandit's own learner, put to work on batches of logged decisions."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self, cast

import numpy as np

from banditfleet.agent.inputs.rows import EncodedBatch, Rows
from banditfleet.agent.state.model_file import read_model
from banditfleet.agent.state.store import Saved
from banditfleet.agent.sync.client import Membership
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.calibration import Calibrator
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.learning.learner import Logged
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.limits import MAX_BATCH
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.schema.schema import DEFAULT_SIZE, Schema
from banditfleet.common.schema.values import rows_at
from banditfleet.experiments.evaluation.logs import GROWTH, Batch, Log

_SAMPLE = 2000
# With more named actions than this, a model is plain linear, and with more yet it has no context.
_FEW_ACTIONS, _MANY_ACTIONS = 50, 200


class Model:
    def __init__(self, saved: Saved, log: Log) -> None:
        self.schema = schema = cast(Schema, saved.spec.schema)
        if missing := [name for name in schema.fields if name not in log.context]:
            # A field that no decision had is merely missing, but a log without any is another's.
            hint = checks.suggestion(missing[0], log.context)
            if hint or len(missing) == len(schema.fields):
                raise InputError(f"the log has no field {missing[0]!r}, which the schema has{hint}")
        self._learner = SelfTuningLearner(saved.spec, saved.sums, saved.record, float)
        self._learner.effects.table.restore(saved.effects.rows)
        self._learner.trees.forest = saved.forest

        def correct(field: str, forecast: Forecast) -> Forecast:
            return saved.calibrators.get(field, Calibrator()).correct(forecast, "")

        self._unlearned: list[Logged] = []
        self._rows = Rows(schema, correct)

    @classmethod
    def blank(cls, schema: Schema, log: Log) -> Self:
        return cls(Saved(ModelSpec.for_schema(schema), Membership("", "", 1)), log)

    @classmethod
    def load(cls, path: Path, log: Log) -> Self:
        if not (saved := read_model(path)).spec.schema:
            raise InputError(f"{path} holds an Agent's model, which cannot decide on rows")
        return cls(saved, log)

    def features(self, batch: Batch) -> EncodedBatch:
        described = not self._learner.spec.named
        offer = self._rows.offer_of(
            batch.actions if described else [(n, None) for n in batch.names]
        )
        columns = {
            name: batch.context[name] for name in self.schema.fields if name in batch.context
        }
        try:
            return self._rows.many(columns, len(batch.played), offer, MAX_BATCH)
        except InputError as error:
            raise InputError(
                f"among the decisions from number {batch.rows.start + 1}: {error}"
            ) from None

    def predict(self, batch: Batch, encoded: EncodedBatch) -> tuple[Floats, Floats]:
        """Each action's reward, and its standard error in units of the noise."""
        estimates = self._learner.scorer.look_at(encoded.features, batch.names, encoded.tokens)
        return estimates.predicted, np.sqrt(estimates.dense_variances)

    def chances(self, batch: Batch) -> Floats:
        features, tokens, _ = self.features(batch)
        predicted, variances, bonuses, _ = self._learner.scorer.look_at(
            features, batch.names, tokens
        )
        withheld = np.where(batch.offered, predicted + bonuses, -np.inf)
        probabilities = (
            self._learner.scorer.probabilities_alone(withheld, variances) * batch.offered
        )
        return np.asarray(probabilities / probabilities.sum(axis=0))

    def learn(self, batch: Batch, encoded: EncodedBatch, which: Integers) -> None:
        """From those decisions of the batch whose positions are in `which`."""
        if not len(which):
            return
        played, tokens = batch.played[which].tolist(), [encoded.tokens[i] for i in which.tolist()]
        if self._learner.spec.named:
            rows = encoded.features[which]
        else:
            rows = encoded.features[played, which]
            tokens = [each and each.of_candidate(i) for each, i in zip(tokens, played, strict=True)]
        keys = [batch.names[position] for position in played]
        # Batches are small if actions are many, which is also when a fit is dearest.
        self._unlearned.append(Logged(keys, rows, batch.rewards[which], tokens))
        waiting = self._unlearned
        if sum(len(log.keys) for log in waiting) * GROWTH >= self._learner.unsent:
            self._learner.learn_log(
                Logged(
                    [key for log in waiting for key in log.keys],
                    np.concatenate([log.rows for log in waiting]),
                    np.concatenate([log.rewards for log in waiting]),
                    [each for log in waiting for each in log.tokens],
                )
            )
            self._unlearned = []


def inferred_schema(log: Log) -> Schema:
    """From the context alone. A column that no schema can use is left out."""
    sample = list(rows_at(log.context, range(0, len(log), len(log) // _SAMPLE + 1))) or [{}]
    names = sorted({action.name for action in log.actions})
    described = {a.name: a.attributes for a in log.actions if a.attributes is not None}
    actions = described if len(described) == len(names) else names
    many = 0 if actions is described else len(names)
    usable = []
    with _quietly():
        for name in log.context if many <= _MANY_ACTIONS else ():
            try:
                Schema.infer([{name: row[name]} for row in sample], ["any"])
            except InputError:
                continue
            usable.append(name)
        rows = [{name: row[name] for name in usable} for row in sample]
        try:
            schema = Schema.infer(rows, actions, size=DEFAULT_SIZE * (many <= _FEW_ACTIONS))
            ModelSpec.for_schema(schema)
        except InputError:  # It is too large.
            return Schema({}, names[:1])
    return schema


@contextmanager
def _quietly() -> Iterator[None]:
    """The result lists the columns that were used."""

    def refuse(record: logging.LogRecord) -> bool:
        return "is left out" not in str(record.msg)

    logging.getLogger("banditfleet").addFilter(refuse)
    try:
        yield
    finally:
        logging.getLogger("banditfleet").removeFilter(refuse)
