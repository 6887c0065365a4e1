"""One model's endpoints. They translate, and the Bandit does the rest."""

import asyncio
import secrets
from dataclasses import asdict
from functools import partial
from typing import Any

from starlette.responses import HTMLResponse, Response

from banditfleet.agent import Choice
from banditfleet.common.errors import (
    AlreadyObservedError,
    InputError,
    Reason,
    RefusedError,
    reason_of,
)
from banditfleet.common.forecasts.forecast import with_forecasts
from banditfleet.common.schema.schema import parse_schema
from banditfleet.service import messages, spans
from banditfleet.service.activity import Activity
from banditfleet.service.answers import as_json
from banditfleet.service.settings import ModelSettings
from banditfleet.service.tracking import RewardTracker
from banditfleet.service.views import live_page

# Seconds that `retire` and `forget` wait for the coordinator: less than a client's default timeout.
_FLEET_TIMEOUT = 0.5
# A plain decision has no `slot`, since a released caller may refuse a key that it does not know.
_CHOICE_KEYS = tuple(messages.Choice.model_fields)
_SLOT_CHOICE_KEYS = tuple(messages.SlotChoice.model_fields)


def _plain(choice: Choice, keys: tuple[str, ...] = _CHOICE_KEYS) -> dict[str, Any]:
    return {name: getattr(choice, name) for name in keys}


class Site:
    """An open model. Every decision gets an event id, so that a repeated reward is recognised."""

    def __init__(self, settings: ModelSettings, activity: Activity | None = None) -> None:
        """`activity` is that of the Site which this one replaces."""
        self.settings, self.activity = settings, activity or Activity()
        self.bandit = bandit = settings.open()
        self._tracker = RewardTracker(bandit, self.activity, settings.default_reward)
        self._last_schema, self._max_body = bandit.schema, messages.default_max_body(bandit.schema)

    def max_body(self) -> int:
        """The limit on a body. The default never falls, since apps may send dropped fields."""
        if self.settings.max_body:
            return self.settings.max_body
        if (schema := self.bandit.schema) is not self._last_schema:
            self._last_schema = schema
            self._max_body = max(self._max_body, messages.default_max_body(schema))
        return self._max_body

    def change_in_place(self, settings: ModelSettings) -> None:
        """Take settings that differ only in the schema or the limit on a body."""
        if settings.schema and settings.schema != self.settings.schema:
            self.bandit.update_schema(settings.schema)
        self.settings = settings

    @property
    def _fields(self) -> tuple[str, ...]:
        """Asked anew each time, since an update of the schema may come from another site."""
        return self.bandit.schema.fields

    def decide(self, body: messages.Choose) -> Choice:
        choice = self.bandit.choose(
            with_forecasts(body.context, self._fields),
            body.actions,
            top=body.top,
            event_id=body.event_id or secrets.token_hex(12),
            own=body.own,
            own_probability=body.own_probability,
        )
        self.activity.decided([choice])
        return choice

    async def choose(self, body: messages.Choose) -> Response:
        """Pick an action for one row."""
        return as_json(_plain(self.decide(body)))

    async def choose_many(self, body: messages.ChooseMany) -> Response:
        """Pick an action for each of many rows, whose rewards will come together."""
        keys, prefix = body.event_ids, secrets.token_hex(12)
        choices = self.bandit.choose_many(
            [with_forecasts(row, self._fields) for row in body.contexts],
            body.actions,
            top=body.top,
            event_ids=[f"{prefix}-{n}" for n in range(len(body.contexts))]
            if keys is None
            else keys,
            own=body.own,
            own_probabilities=body.own_probabilities,
        )
        self.activity.decided(choices)
        return as_json({"decisions": list(map(_plain, choices))})

    async def choose_list(self, body: messages.ChooseList) -> Response:
        """Fill several slots with distinct actions for one row. Each slot has its own reward."""
        choices = self.bandit.choose_list(
            with_forecasts(body.context, self._fields),
            body.slots,
            body.actions,
            pinned=body.pinned,
            barred=body.barred,
            event_id=body.event_id or secrets.token_hex(12),
            own=body.own,
        )
        self.activity.decided(choices)
        return as_json({"decisions": [_plain(choice, _SLOT_CHOICE_KEYS) for choice in choices]})

    async def observe(self, body: messages.Observe) -> Response:
        """Learn from a decision's reward, and from its cost if it has one. A repeat counts once."""
        try:
            with self._tracker.rewarding(body.id, body.reward):
                self.bandit.observe(body.id, body.reward, body.context, cost=body.cost)
        except AlreadyObservedError as error:
            self.activity.duplicates += 1
            answer = {"id": body.id, "reward": error.reward, "duplicate": True}
            if error.reward != body.reward:
                answer["warning"] = (
                    f"the reward {body.reward:g} is not learned, since this decision had one: "
                    "send a correction or a further part to /v1/revise"
                )
            return as_json(answer)
        return as_json({"id": body.id, "reward": body.reward, "duplicate": False})

    async def revise(self, body: messages.Revise) -> Response:
        """Correct a decision's reward, or add a part to it. A repeat of `part` counts once."""
        with_part = (self.settings.default_reward or 0.0) + (body.add or 0.0)
        with self._tracker.rewarding(body.id, with_part if body.reward is None else body.reward):
            self.bandit.revise(body.id, body.reward, add=body.add, part=body.part)
        return as_json({"id": body.id})

    async def forget(self, body: messages.Forget) -> Response:
        """Take out this site's decisions from `since` to just before `until`; in a fleet too."""
        since, until = spans.seconds("since", body.since), spans.seconds("until", body.until)
        journal_since = self.bandit.status().journal_since
        with self._tracker.forgetting(since, until):
            # On a thread, since it waits for the coordinator.
            count = await asyncio.to_thread(
                self.bandit.forget, since, until, body.action, _FLEET_TIMEOUT
            )
        self.activity.forgotten += count
        warnings = [*filter(None, [spans.beyond_journal(since, journal_since), self._fleet_lag()])]
        return as_json({"forgotten": count, "journal_since": journal_since, "warnings": warnings})

    async def predict(self, body: messages.Predict) -> Response:
        """Each action's expected reward and its chance. Nothing changes."""
        given = with_forecasts(body.context, self._fields), body.actions
        bandit = self.bandit
        return as_json(
            {"rewards": bandit.predict(*given), "probabilities": bandit.probabilities(*given)}
        )

    async def update_schema(self, body: messages.UpdateSchema) -> Response:
        """Add or drop fields, and keep what was learned. In a fleet, it does so for every site."""
        update = partial(self.bandit.update_schema, parse_schema(body.text), dry_run=body.dry_run)
        try:
            # On a thread, so that decisions go on while the coordinator is asked.
            return as_json({"changes": await asyncio.to_thread(update)})
        except RefusedError as error:
            if reason_of(error) is Reason.RETRY:
                raise
            raise InputError(str(error)) from None

    async def retire(self, body: messages.Retire) -> Response:
        """Take an action out of the default offer and forget it; in a fleet, at every site."""
        try:
            # On a thread, since it waits for the coordinator.
            await asyncio.to_thread(self.bandit.retire, body.action, _FLEET_TIMEOUT)
        except RefusedError as error:
            raise InputError(str(error)) from None
        return as_json({"retired": body.action})

    async def status(self) -> Response:
        """Counts, the connection to the coordinator, the lift, and each limit's use and price."""
        return as_json(asdict(self.bandit.status()))

    async def page(self) -> Response:
        """A page for people, which reloads itself."""
        return HTMLResponse(live_page(self.bandit.status(), self.activity, self.settings.summary()))

    def tend(self) -> None:
        """Let old decisions expire, also while no request comes."""
        self.bandit.status()
        self._tracker.count_defaults()

    def _fleet_lag(self) -> str | None:
        """A warning, if the coordinator cannot have heard of a correction yet."""
        status, start = self.bandit.status(), "forgotten at this site; the fleet follows"
        if self.settings.coordinator and not status.connected:
            return f"{start} when the site next connects"
        if self.settings.min_upload > 1 and status.unsent:
            return f"{start} with the next upload, which --min-upload holds back"
        return None
