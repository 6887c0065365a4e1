"""A decision that awaits its reward, and its row in a state folder."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY
from banditfleet.common.model.widening import padded
from banditfleet.common.schema.tokens import Tokens
from banditfleet.common.storage.database import Statement, checksummed, verified

PENDING_TABLE = """(
    position INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, made REAL NOT NULL,
    features BLOB NOT NULL, block TEXT NOT NULL, details TEXT, receipt TEXT, tokens BLOB,
    action TEXT, stratum INTEGER, provisional BLOB
)"""
PENDING_INDEX = "CREATE INDEX by_stratum ON pending (stratum) WHERE stratum IS NOT NULL"


class Provisional(NamedTuple):
    """How an open decision was learned with the default reward, which a real one may replace."""

    reward: float
    epoch: float
    generation: int


class Pending(NamedTuple):
    made: float
    # The chosen candidate's features. Format 1 kept none for a decision on scenarios.
    features: Floats | None
    block: str = ONLY
    # None if `features` are the true ones. If they are expectations, the raw forecasts by field.
    details: Any = None
    # "choice": the answer given, if there is an event id. "holdout": the trial, and if held out.
    # "slot": its Slot, in a shuffled list. "cost": its predicted cost, under a budget.
    receipt: dict[str, Any] | None = None
    # The chosen candidate's sparse features.
    tokens: Tokens | None = None
    # The action's name. An Agent's actions have none.
    action: str = ""
    # With a default reward: the stratum, which sets the age at which that is learned provisionally.
    # Once it has been, there is no stratum, and `provisional` is set.
    stratum: int | None = None
    provisional: Provisional | None = None

    @property
    def holdout(self) -> tuple[str, bool] | None:
        """The trial in which it takes part, if any, and whether it is held out."""
        return self.receipt.get("holdout") if self.receipt else None


def read_pending(row: Sequence[Any], width: int) -> tuple[str, Pending]:
    """The id and the decision. One from before an update of the schema is padded to `width`."""
    _, key, made, data, block, details, receipt, tokens, action, stratum, provisional = row
    checked = key, made, *nonempty(block, details, receipt, action)
    features = np.frombuffer(verified(data, *checked), "<f8")
    if not features.size:
        return key, Pending(made, None, block, {})
    return key, Pending(
        made,
        padded(features, width),
        block,
        details and json.loads(details),
        receipt and json.loads(receipt),
        read_tokens(tokens),
        action or block,
        stratum,
        provisional and Provisional(*json.loads(verified(provisional, key))),
    )


def opening(key: str, decision: Pending) -> Statement:
    """If the decision is stored already, only its features change, and it keeps its position."""
    made, features, block, details, receipt, tokens, action, stratum, _ = decision
    texts = [None if each is None else json.dumps(each) for each in (details, receipt)]
    name = None if action == block else action
    numbers = np.asarray(features, "<f8").tobytes()
    data = checksummed(numbers, key, made, *nonempty(block, *texts, name))
    return (
        "INSERT INTO pending VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL) "
        "ON CONFLICT (id) DO UPDATE SET features = excluded.features",
        (key, float(made), data, block, *texts, written_tokens(tokens), name, stratum),
    )


def marking_provisional(key: str, decision: Pending) -> Statement:
    data = checksummed(json.dumps(decision.provisional).encode(), key)
    return "UPDATE pending SET stratum = NULL, provisional = ? WHERE id = ?", (data, key)


def closing(key: str) -> Statement:
    return "DELETE FROM pending WHERE id = ?", (key,)


def nonempty(*columns: object) -> Iterable[object]:
    """The columns that later formats added count in a checksum only if they have a value."""
    return filter(None, columns)


def written_tokens(tokens: Tokens | None) -> bytes | None:
    return None if tokens is None else checksummed(tokens.to_bytes())


def read_tokens(stored: bytes | None) -> Tokens | None:
    return None if stored is None else Tokens.from_bytes(verified(stored))
