"""Follows the file of models on SIGHUP, in full or not at all.

Opening a folder under new settings may change it for good: a schema is updated, a holdout begins
anew. So everything that can be checked is checked, and all new folders are opened, before any
running model is touched.
"""

import asyncio
import logging
import signal
from collections.abc import Callable, Mapping

from banditfleet.common.errors import BanditfleetError, InputError
from banditfleet.service.models import Models, blaming, close_sites, open_sites
from banditfleet.service.settings import ModelSettings
from banditfleet.service.site import Site

_log = logging.getLogger("banditfleet")
# Only the coordinator can say whether it accepts a change in these, and then it is too late.
_MEMBERSHIP = (
    *("coordinator", "model", "agent_id", "carry_over", "half_life"),
    *("coordinator_ca", "coordinator_cert", "coordinator_key", "coordinator_token_file"),
)
# A model that is alone and has no folder takes a change in these while it runs.
_CHANGED_IN_PLACE = {"schema", "max_body"}

Wanted = Mapping[str, ModelSettings]


class Reloader:
    """It listens for SIGHUP from the moment it is made. `read` reads and checks the file."""

    def __init__(self, models: Models, read: Callable[[], Wanted]) -> None:
        self._models, self._read = models, read
        self._asked = False
        self._task: asyncio.Task[None] | None = None
        signal.signal(signal.SIGHUP, self._ask)

    def start_if_asked(self) -> None:
        """A signal that comes during a reload leads to one more."""
        if self._asked and (not self._task or self._task.done()):
            self._asked = False
            self._task = asyncio.create_task(self._reload())

    async def finish(self) -> None:
        """Wait for a reload that has begun, and start no other."""
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        if self._task:
            await self._task

    def _ask(self, *_: object) -> None:
        self._asked = True

    async def _reload(self) -> None:
        models = self._models
        before = {name: site.settings for name, site in models.sites.items()}
        try:
            wanted = await asyncio.to_thread(self._read)
            await self._apply(wanted)
        except (BanditfleetError, OSError) as error:
            models.reload_failed = True
            _log.error("the reload failed, so the models stay as they were: %s", error)
        else:
            models.reload_failed = False
            _log.info("reloaded: %s", _summary(before, wanted))

    async def _apply(self, wanted: Wanted) -> None:
        """Slow steps run on threads, so that the other models go on deciding."""
        models, running = self._models, self._models.sites
        plan = await asyncio.to_thread(_Plan, running, wanted)
        opened = await asyncio.to_thread(open_sites, plan.new, running)
        with models.holding([*plan.closing_first, *plan.reopened]):
            try:
                await asyncio.to_thread(close_sites, plan.closing_first)
                # Members of a fleet go first, since only they can still be refused.
                for in_fleet in (True, False):
                    group = {
                        n: s for n, s in plan.reopened.items() if bool(s.coordinator) == in_fleet
                    }
                    opened |= await asyncio.to_thread(open_sites, group, running)
                for name, settings in plan.in_place.items():
                    with blaming(name):
                        await asyncio.to_thread(running[name].change_in_place, settings)
            except BanditfleetError:
                await asyncio.to_thread(close_sites, opened)
                await self._restore(plan.closing_first)
                raise
            models.sites = {name: opened.get(name) or running[name] for name in wanted}
        replaced = {n: site for n, site in running.items() if models.sites.get(n) is not site}
        await asyncio.to_thread(close_sites, replaced)

    async def _restore(self, closed: Mapping[str, Site]) -> None:
        for name, site in closed.items():
            try:
                self._models.sites |= await asyncio.to_thread(
                    open_sites, {name: site.settings}, closed
                )
            except BanditfleetError as error:
                del self._models.sites[name]
                _log.error("%s; it is not served until a reload opens it", error)


class _Plan:
    """How each model gets its wanted settings. Making one checks them, and changes nothing.

    new: they can open beside the running models.
    reopened: they need the folder, or the name in a fleet, of a model in `closing_first`.
    in_place: they keep running, since they have no folder to reopen.
    """

    def __init__(self, running: Mapping[str, Site], wanted: Wanted) -> None:
        self.new: dict[str, ModelSettings] = {}
        self.reopened: dict[str, ModelSettings] = {}
        self.in_place: dict[str, ModelSettings] = {}
        self.closing_first: dict[str, Site] = {}
        leaving = {n: site for n, site in running.items() if site.settings != wanted.get(n)}
        for name, settings in wanted.items():
            if name not in running or name in leaving:
                with blaming(name):
                    self._add(name, settings, leaving)

    def _add(self, name: str, settings: ModelSettings, leaving: Mapping[str, Site]) -> None:
        site = leaving.get(name)
        if site and not site.settings.state_dir and _has_data(site):
            _check_in_place(site, settings)
            self.in_place[name] = settings
            return
        rivals = {n: s for n, s in leaving.items() if _exclude_each_other(s.settings, settings)}
        for rival in rivals.values():
            _check_reopening(rival, settings)
        self.closing_first |= rivals
        (self.reopened if rivals else self.new)[name] = settings


def _has_data(site: Site) -> bool:
    status = site.bandit.status()
    return bool(status.observations or status.pending)


def _exclude_each_other(one: ModelSettings, other: ModelSettings) -> bool:
    if one.state_dir and one.state_dir == other.state_dir:
        return True
    has_fixed_name = bool(one.agent_id or one.coordinator_cert)
    identity = {"coordinator", "model", "agent_id", "coordinator_cert"}
    return has_fixed_name and identity.isdisjoint(one.differences(other))


def _check_in_place(site: Site, settings: ModelSettings) -> None:
    for key in site.settings.differences(settings):
        if key not in _CHANGED_IN_PLACE or (key == "schema" and settings.coordinator):
            raise InputError(
                f"it has no state_dir, so a change of {key} would lose what it holds: "
                "restart the service, or give the model another name"
            )
    _check_schema(site, settings)


def _check_reopening(site: Site, settings: ModelSettings) -> None:
    if site.settings.coordinator or settings.coordinator:
        for key in site.settings.differences(settings):
            if key in _MEMBERSHIP:
                raise InputError(f"in a fleet, a change of {key} needs a restart")
    settings.check(site.bandit.schema)
    if _has_data(site):
        _check_schema(site, settings)


def _check_schema(site: Site, settings: ModelSettings) -> None:
    if settings.schema and settings.schema != site.settings.schema and not settings.coordinator:
        site.bandit.update_schema(settings.schema, dry_run=True)


def _summary(before: Wanted, after: Wanted) -> str:
    groups = {
        "added": [name for name in after if name not in before],
        "changed": [name for name in after if before.get(name, after[name]) != after[name]],
        "removed": [name for name in before if name not in after],
    }
    told = (f"{verb} {', '.join(map(repr, names))}" for verb, names in groups.items() if names)
    return "; ".join(told) or "nothing has changed"
