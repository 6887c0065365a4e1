"""Shadow mode and the holdout: when another action than the bandit's is played."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from banditfleet.agent._options import BanditOptions
from banditfleet.agent.inputs.rows import Offer
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.learning.seeded_draws import uniform
from banditfleet.common.schema.schema import Schema
from banditfleet.common.schema.values import as_text


class CallerChoice(NamedTuple):
    """The action that the caller would play without the bandit: the argument `own`."""

    position: int
    probability: float
    # The caller's probability of each action on offer, if those are known.
    probabilities: Sequence[float] | None


class Rollout:
    """Decides whose action is played: the bandit's, the caller's or the baseline."""

    def __init__(self, options: BanditOptions) -> None:
        self.shadow = options["shadow"]
        self._share, self.baseline = options["holdout"], options["baseline"]
        if self.shadow and self._share:
            raise InputError("shadow mode plays none of the bandit's choices, so it has no holdout")
        if self.baseline and not self._share:
            raise InputError("baseline goes with holdout, the share of decisions that play it")
        # Whether an action other than the bandit's may be played.
        self.overrides = bool(self.shadow or self._share)
        # Names the holdout's terms, so that a change of them begins a new comparison.
        self.trial = f"{self._share!r} {self.baseline or ''}" if self._share else ""

    def check(self, schema: Schema) -> None:
        if self.baseline and self.baseline not in schema.actions:
            hint = checks.suggestion(self.baseline, schema.actions)
            raise InputError(f"baseline {self.baseline!r} is not one of the schema's actions{hint}")

    def still_played(
        self, offer: Offer, own: Iterable[Any], probabilities: Iterable[Any]
    ) -> frozenset[str]:
        """The retired actions that a caller in shadow mode plays, or says that it may play."""
        if not (self.shadow and offer.retired):
            return frozenset()
        names = set(map(as_text, own))
        for given in probabilities:
            if isinstance(given, Mapping):
                names.update(as_text(name) for name, chance in given.items() if chance)
        return offer.retired.intersection(names)

    def caller_choice(self, offer: Offer, name: Any, probability: Any) -> CallerChoice | None:
        """None if there is no `own`, or if it is retired: a holdout then leaves the decision out.

        An app may not know of a retirement yet, so its choice is read among retired actions too.
        """
        if name is None:
            if self.overrides and not self.baseline:
                mode = "shadow mode" if self.shadow else "a holdout with no baseline"
                raise InputError(f"{mode} needs own, the action that you would play")
            return None
        offered = offer.names
        if offer.retired:
            offered += tuple(offer.retired.difference(offered))
        if (text := as_text(name)) not in offered:
            hint = checks.suggestion(str(name), offered)
            raise InputError(f"own is {name!r:.60}, which is not on offer{hint}")
        position, probabilities = offered.index(text), None
        if isinstance(probability, Mapping):
            probabilities = _probabilities_of(offered, probability)
            probability = probabilities[position]
        probability = checks.number(
            "own_probability", checks.positive("own_probability", probability), 0, 1
        )
        if len(offered) == 2:
            probabilities = (
                [1 - probability, probability] if position else [probability, 1 - probability]
            )
        if position >= (count := len(offer.names)):
            return None
        if probabilities and count < len(offered):
            # Given that the caller drew an action on offer, which is when the holdout takes part.
            on_offer = sum(probabilities[:count])
            probabilities = [chance / on_offer for chance in probabilities[:count]]
        return CallerChoice(position, probability, probabilities)

    def play(
        self,
        offered: Sequence[str],
        drawn: int,
        probabilities: Sequence[float],
        caller: CallerChoice | None,
        seed: Sequence[int],
    ) -> tuple[int, float, bool | None]:
        """The index of the action to play, its true probability, and whether it is held out.

        The last is None if the decision takes no part in the holdout's comparison.
        """
        if caller and self.shadow:
            return caller.position, caller.probability, None
        baseline_probabilities = None
        if caller and not self.baseline:
            baseline, baseline_probabilities = caller.position, caller.probabilities
        elif self.baseline in offered:
            baseline = offered.index(self.baseline)
        else:
            return drawn, probabilities[drawn], None
        held_out = uniform((*seed, 0)) < self._share
        played = baseline if held_out else drawn
        # Without the caller's probabilities, this is the probability given what the caller drew.
        if_held_out = (
            baseline_probabilities[played] if baseline_probabilities else played == baseline
        )
        return (
            played,
            (1 - self._share) * probabilities[played] + self._share * if_held_out,
            held_out,
        )

    def baseline_list(self, offer: Offer, own: Any, slots: int) -> list[str] | None:
        """The list that shadow mode or the holdout would play, if there is one.

        A `baseline` stands first, and the other actions follow in the order of the offer.
        """
        if own is None:
            self.caller_choice(offer, None, 1.0)
        elif isinstance(own, str) or not isinstance(own, Iterable):
            raise InputError(f"own must be a list of {slots} actions, not {own!r:.60}")
        else:
            own = list(own)
            choices = [self.caller_choice(offer, name, 1.0) for name in own if name is not None]
            if len({*map(as_text, own)}) != slots or len(choices) != slots:
                raise InputError(f"own must have {slots} different actions, one for each slot")
            if self.overrides and not self.baseline:
                names = [offer.names[choice.position] for choice in choices if choice]
                return names if len(names) == slots else None
        if self.baseline not in offer.names:
            return None
        return sorted(offer.names, key=lambda name: name != self.baseline)[:slots]

    def play_list(
        self, baseline: Sequence[str] | None, seed: Sequence[int]
    ) -> tuple[bool | None, float]:
        """Whether a list is held out, as in `play`; and the probability that `baseline` is played.

        A list is held out whole, or not at all.
        """
        if baseline is None or self.shadow:
            return None, float(baseline is not None)
        return uniform((*seed, 0)) < self._share, self._share

    def probabilities(
        self, offered: Sequence[str], probabilities: Sequence[float]
    ) -> Sequence[float]:
        """The bandit's probabilities, mixed with the holdout's."""
        if self.baseline not in offered:
            return probabilities
        pairs = zip(offered, probabilities, strict=True)
        return [(1 - self._share) * c + self._share * (name == self.baseline) for name, c in pairs]

    def receipt(self, held_out: bool | None, answer: Any) -> dict[str, Any] | None:
        """What an open decision must remember beside its features."""
        if held_out is None:
            return {"choice": answer} if answer else None
        return {"holdout": (self.trial, held_out)} | ({"choice": answer} if answer else {})


def _probabilities_of(offered: Sequence[str], given: Mapping[Any, Any]) -> list[float]:
    named = {
        as_text(k): checks.number(f"own_probability of {k!r:.60}", v, 0, 1)
        for k, v in given.items()
    }
    probabilities = [named.get(name, 0.0) for name in offered]
    if abs(sum(probabilities) - 1) > 1e-6:
        raise InputError(
            f"own_probability adds up to {sum(probabilities):g} over the actions on offer, not 1"
        )
    return probabilities
