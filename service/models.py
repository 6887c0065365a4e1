"""The models that the service holds, by name."""

import asyncio
import logging
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial

from starlette.exceptions import HTTPException

from banditfleet.agent import Status
from banditfleet.common import checks
from banditfleet.common.errors import BanditfleetError, InputError, StateError
from banditfleet.service import log_names
from banditfleet.service.settings import DEFAULT_MODEL, ModelSettings
from banditfleet.service.site import Site

_log = logging.getLogger("banditfleet")
# Seconds that a request waits for its model to be reopened.
_MAX_HOLD = 5.0
_MOST_THREADS = 32


class Models:
    """only: the name of the one model that flags describe. None if the models come from a file."""

    def __init__(self, only: str | None = None) -> None:
        self.only = only
        self.sites: dict[str, Site] = {}
        self.reload_failed = False
        # The models that a reload has closed, each with the event that marks the reload's end.
        self._held: dict[str, asyncio.Event] = {}

    def open(self, wanted: Mapping[str, ModelSettings]) -> None:
        if self.only is None:
            log_names.show()
            self.sites = open_sites(wanted, {})
            return
        self.sites = {self.only: Site(wanted[self.only])}
        if not wanted[self.only].state_dir:
            _log.warning("running from memory: give --state-dir to keep rewards across restarts")

    def close(self) -> None:
        close_sites(self.sites)

    def name_for(self, name: str | None) -> str:
        """A route that names no model goes to the only one, or else to the one called `default`."""
        return (self.only or DEFAULT_MODEL) if name is None else name

    async def site(self, name: str | None) -> Site:
        """Use the result before the next `await`, after which a reload may have closed it."""
        key = self.name_for(name)
        while reloaded := self._held.get(key):
            try:
                await asyncio.wait_for(reloaded.wait(), _MAX_HOLD)
            except TimeoutError:
                raise StateError(f"model {key!r} is being reloaded: try again") from None
        if site := self.sites.get(key):
            log_names.current_model.set(key)  # Each request is a task, with a context of its own.
            return site
        if name is None:
            cause = f"no model is called {key!r}, so name one: /v1/models/NAME/..."
        else:
            cause = f"there is no model {name!r:.60}{checks.suggestion(name, self.sites)}"
        raise HTTPException(404, cause)

    @contextmanager
    def holding(self, names: Collection[str]) -> Iterator[None]:
        """Requests for these models wait until the block ends."""
        ended = asyncio.Event()
        self._held = dict.fromkeys(names, ended)
        try:
            yield
        finally:
            self._held = {}
            ended.set()

    def statuses(self) -> dict[str, Status]:
        return {n: log_names.call_as(n, site.bandit.status) for n, site in self.sites.items()}

    def tend(self) -> None:
        for name, site in self.sites.items():
            if name not in self._held:
                with suppress(StateError):  # Callers are told, with each request that writes.
                    log_names.call_as(name, site.tend)


def open_sites(wanted: Mapping[str, ModelSettings], earlier: Mapping[str, Site]) -> dict[str, Site]:
    """All or none. Each takes over the activity of its namesake in `earlier`.

    They open side by side, since each may wait seconds for its folder or its coordinator.
    """
    activities = {name: site.activity for name, site in earlier.items()}
    with ThreadPoolExecutor(_MOST_THREADS) as pool:
        tasks = {
            name: pool.submit(log_names.call_as, name, partial(Site, each, activities.get(name)))
            for name, each in wanted.items()
        }
    sites = {name: task.result() for name, task in tasks.items() if not task.exception()}
    for name, task in tasks.items():
        if error := task.exception():
            close_sites(sites)
            with blaming(name):
                raise error
    if volatile := [repr(name) for name in wanted if not wanted[name].state_dir]:
        _log.warning(
            "running from memory: give %s a state_dir to keep rewards across restarts",
            ", ".join(volatile),
        )
    return sites


def close_sites(sites: Mapping[str, Site]) -> None:
    """Side by side, since each may wait seconds for its last exchange."""
    with ThreadPoolExecutor(_MOST_THREADS) as pool:
        list(pool.map(lambda name: log_names.call_as(name, sites[name].bandit.close), sites))


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """An error in the block names this model."""
    try:
        yield
    except (BanditfleetError, OSError) as error:
        kind = InputError if isinstance(error, InputError) else BanditfleetError
        raise kind(f"model {name!r}: {error}") from None
