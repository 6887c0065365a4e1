"""Shadow mode and the holdout: when another action than the bandit's is played."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.learning.self_tuning import uniform
from banditfleet.common.schema.schema import Schema
from banditfleet.common.schema.values import as_text
from banditfleet.common.wire.credentials import PathLike


class Own(NamedTuple):
    """The caller's choice."""

    position: int
    probability: float
    # The caller's chance of each action on offer, if those are known.
    chances: Sequence[float] | None


class Rollout:
    def __init__(
        self,
        decision_log: PathLike | None,
        log_bytes: int,
        shadow: bool,
        holdout: float,
        baseline: str | None,
    ) -> None:
        self.log_folder = (
            None if decision_log is None else checks.path("decision_log", decision_log)
        )
        self.log_bytes = checks.integer("log_bytes", log_bytes, 1)
        self.shadow = checks.instance("shadow", shadow, bool)
        self._share = checks.number("holdout", holdout, 0, 0.99)
        self._baseline = None if baseline is None else checks.label("baseline", as_text(baseline))
        if self.shadow and self._share:
            raise InputError("shadow mode plays none of the bandit's choices, so it has no holdout")
        if self._baseline and not self._share:
            raise InputError("baseline goes with holdout, the share of decisions that play it")
        self.overrides = bool(self.shadow or self._share)
        self.trial = f"{self._share!r} {self._baseline or ''}" if self._share else ""

    def check(self, schema: Schema) -> None:
        if self._baseline and self._baseline not in schema.actions:
            hint = checks.suggestion(self._baseline, schema.actions)
            raise InputError(
                f"baseline {self._baseline!r} is not one of the schema's actions{hint}"
            )

    def own(self, offered: Sequence[str], name: Any, probability: Any) -> Own | None:
        if name is None:
            if self.overrides and not self._baseline:
                mode = "shadow mode" if self.shadow else "a holdout with no baseline"
                raise InputError(f"{mode} needs own, the action that you would play")
            return None
        if (text := as_text(name)) not in offered:
            hint = checks.suggestion(str(name), offered)
            raise InputError(f"own is {name!r:.60}, which is not on offer{hint}")
        position, chances = offered.index(text), None
        if isinstance(probability, Mapping):
            chances = _chances_of(offered, probability)
            probability = chances[position]
        chance = checks.number(
            "own_probability", checks.positive("own_probability", probability), 0, 1
        )
        if len(offered) == 2:
            chances = [1 - chance, chance] if position else [chance, 1 - chance]
        return Own(position, chance, chances)

    def play(
        self,
        offered: Sequence[str],
        drawn: int,
        chances: Sequence[float],
        own: Own | None,
        seed: Sequence[int],
    ) -> tuple[int, float, bool | None]:
        """The action, its true chance, and whether it is held out; None if it could not be."""
        if not self.overrides:
            return drawn, chances[drawn], None
        if own and self.shadow:
            return own.position, own.probability, None
        usual_chances = None
        if own and not self._baseline:
            usual, usual_chances = own.position, own.chances
        elif self._baseline in offered:
            usual = offered.index(self._baseline)
        else:
            return drawn, chances[drawn], None
        held_out = uniform((*seed, 0)) < self._share
        played = usual if held_out else drawn
        # Without the caller's chances, this is the chance given what the caller drew.
        if_held = usual_chances[played] if usual_chances else played == usual
        return played, (1 - self._share) * chances[played] + self._share * if_held, held_out

    def chances(self, offered: Sequence[str], chances: Sequence[float]) -> Sequence[float]:
        if self._baseline not in offered:
            return chances
        pairs = zip(offered, chances, strict=True)
        return [(1 - self._share) * c + self._share * (name == self._baseline) for name, c in pairs]

    def receipt(self, held_out: bool | None, answer: Any) -> dict[str, Any] | None:
        """What an open decision must remember beside its features."""
        if held_out is None:
            return {"choice": answer} if answer else None
        return {"holdout": (self.trial, held_out)} | ({"choice": answer} if answer else {})


def _chances_of(offered: Sequence[str], given: Mapping[Any, Any]) -> list[float]:
    named = {
        as_text(k): checks.number(f"own_probability of {k!r:.60}", v, 0, 1)
        for k, v in given.items()
    }
    chances = [named.get(name, 0.0) for name in offered]
    if abs(sum(chances) - 1) > 1e-6:
        raise InputError(
            f"own_probability adds up to {sum(chances):g} over the actions on offer, not 1"
        )
    return chances
