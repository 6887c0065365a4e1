"""Which schema a site runs, and how what it holds follows when that changes."""

import logging
from collections.abc import Callable
from typing import Any

from banditfleet.agent.state.journal import Journal, JournalChange
from banditfleet.agent.state.open_table import OpenTable
from banditfleet.agent.state.pending import Pending
from banditfleet.agent.state.resuming import Joining, starts_afresh
from banditfleet.agent.state.store import Saved
from banditfleet.common.errors import InputError
from banditfleet.common.learning.learner import Learner
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import Totals
from banditfleet.common.model.widening import converted, padded, widened
from banditfleet.common.schema.conversion import conversion
from banditfleet.common.schema.history import (
    RevisedSchema,
    Revision,
    continues,
    revisions_of,
)
from banditfleet.common.schema.schema import Schema
from banditfleet.common.schema.updates import (
    CannotUpdateError,
    at_site,
    feature_changes,
    reopened,
    revision_number,
)

_log = logging.getLogger("banditfleet")


def specs_at_opening(
    saved: Saved | None, spec: ModelSpec, joining: Joining | None, warn: Callable[[str], None]
) -> tuple[ModelSpec, ModelSpec]:
    """The spec by which to read the folder, and the one to go on with. Nothing changes.

    Alone, the given schema updates the folder's. In a fleet only the coordinator may do that.
    """
    held, given = saved and saved.spec.schema, spec.schema
    if not (saved and held and given) or starts_afresh(saved, joining):
        return spec, spec
    if isinstance(given, RevisedSchema) and continues(given, held):
        return spec.with_schema(held), spec  # It was fetched, and so has the model's history.
    if not (saved.observations or saved.has_pending):
        # There is nothing to lose, but the history is worth keeping if it may be the fleet's.
        is_member = joining and joining.model == saved.membership.model
        if (
            not (is_member and isinstance(held, RevisedSchema))
            or revision_number(held, given) is None
        ):
            return spec, spec
    try:
        schema, changes = reopened(held, given)
    except CannotUpdateError as error:
        raise InputError(
            f"the state folder has a schema with {error.difference}. {error.remedy}. "
            "To start afresh, give a new folder"
        ) from None
    if joining:
        schema = at_site(held, given)
    elif changes:
        _log.info("the schema is updated: %s", "; ".join(changes))
    if notice := mismatch_notice(schema, given):
        warn(notice)
    return spec.with_schema(held), spec.with_schema(schema)


class Transition:
    """Takes what a site holds from one schema's features to another's."""

    def __init__(self, before: ModelSpec, after: ModelSpec) -> None:
        self.spec = after
        # None if the new features begin with the old ones, so that padding with zeros is exact.
        self.conversion: Floats | None = None
        if before.schema and after.schema and not continues(after.schema, before.schema):
            self.conversion = conversion(before.schema, after.schema)

    def apply_to(self, learner: Learner[Any]) -> None:
        if self.conversion is None and self.spec.width == learner.spec.width:
            learner.spec = self.spec
        else:
            learner.revise(self.spec, self.conversion)

    def totals(self, totals: Totals) -> Totals:
        if self.conversion is None:
            return widened(totals, self.spec.width)
        return converted(totals, self.conversion)

    def decisions(self, pending: OpenTable) -> dict[str, Pending]:
        """The open decisions whose features change, other than by padding."""
        if self.conversion is None:
            return {}
        return {
            key: decision._replace(features=decision.features @ self.conversion)
            for key, decision in pending.oldest()
            if decision.features is not None
        }

    def entries(self, journal: Journal) -> JournalChange:
        """Likewise for the journal."""
        if (matrix := self.conversion) is None:
            return JournalChange()
        return JournalChange(
            [e._replace(features=padded(e.features, len(matrix)) @ matrix) for e in journal.entries]
        )


def mismatch_notice(in_use: Schema, given: Schema) -> str | None:
    """A warning for a site that runs another schema than it was given."""
    last, own = revisions_of(in_use)[-1], Revision.of(given)
    if revision_number(in_use, given) is not None:
        if not (changes := "; ".join(feature_changes(own, last))):
            return None
        return (
            "the schema given is an earlier one of this model, which keeps its updates: "
            f"{changes}. Only update_schema undoes them"
        )
    awaited = feature_changes(last, own._replace(size=max(own.size, last.size)))
    if not awaited:
        return None
    return (
        "the fleet's schema is used until update_schema makes these changes: "
        f"{'; '.join(awaited)}. Fields that it lacks are ignored"
    )
