"""Carries retirements between a site's memory and its stream to the coordinator."""

from collections.abc import Callable

from banditfleet.common.model.retirements import Briefing, News, Retirements, from_message
from banditfleet.proto.v1 import sync_pb2 as pb


class RetirementNews:
    """`current` gives the site's retirements, and `merge` adds news to them.

    baseline: the action of the site's holdout, which the coordinator will refuse to retire.
    """

    def __init__(
        self,
        current: Callable[[], Retirements],
        merge: Callable[[News], None],
        baseline: str | None = None,
    ) -> None:
        self._current, self._merge, self.baseline = current, merge, baseline
        self._briefing = Briefing()
        # Whether the coordinator that last welcomed this site predates retirement.
        self.coordinator_is_too_old = False

    def welcomed(self, welcome: pb.Welcome) -> None:
        self._briefing = Briefing()
        self.coordinator_is_too_old = not welcome.HasField("retirements")
        self.received(welcome.retirements)

    def received(self, message: pb.Retirements) -> None:
        if news := from_message(message):
            self._briefing.heard(news)
            self._merge(news)

    def to_send(self) -> pb.Retirements | None:
        return None if self.coordinator_is_too_old else self._briefing.news_in(self._current())
