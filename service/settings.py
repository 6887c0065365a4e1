"""One model's settings, whether they come from flags or from a file, and the Bandit they open."""

from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from banditfleet.agent import Bandit, Schema
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.wire.credentials import Credentials

# A share of the decisions, from 0 to 1, for each of some actions.
Shares = dict[str, float]

DEFAULT_MODEL = "default"
# Seconds for the process that this one replaces to let go of the folder.
_FOLDER_TIMEOUT = 10.0
# The settings that `Bandit`, and those that only `Bandit.connect`, takes under the same names.
_BANDIT_OPTIONS = (
    *("state_dir", "seed", "ignore_unknown_fields", "trees", "journal_size"),
    *("default_reward", "max_age", "max_pending", "half_life"),
    *("decision_log", "shadow", "holdout", "baseline"),
    *("min_share", "max_share", "budget"),
)
_FLEET_OPTIONS = (
    "model",
    "agent_id",
    "max_staleness",
    "min_upload",
    "carry_over",
    "serve_if_refused",
)


@dataclass(frozen=True, kw_only=True)
class ModelSettings:
    """The flags of `serve` that concern one model. None stands for the Bandit's default."""

    schema: Schema | None = None
    state_dir: Path | None = None
    seed: int | None = None
    ignore_unknown_fields: bool = False
    trees: bool = False
    journal_size: int | None = None
    max_body: int | None = None
    coordinator: str | None = None
    model: str = DEFAULT_MODEL
    agent_id: str | None = None
    max_staleness: float | None = None
    min_upload: int = 1
    carry_over: bool | None = None
    serve_if_refused: bool = False
    coordinator_ca: Path | None = None
    coordinator_cert: Path | None = None
    coordinator_key: Path | None = None
    coordinator_token_file: Path | None = None
    # From the environment, for a model that has no token file. It is neither a flag nor a key.
    coordinator_token: str | None = field(default=None, repr=False)
    default_reward: float | None = None
    max_age: float | None = None
    max_pending: int | None = None
    half_life: float | None = None
    decision_log: Path | None = None
    shadow: bool = False
    holdout: float = 0.0
    baseline: str | None = None
    min_share: Shares | None = None
    max_share: Shares | None = None
    budget: float | None = None

    def open(self) -> Bandit:
        options = self._given(_BANDIT_OPTIONS)
        options["folder_timeout"] = _FOLDER_TIMEOUT
        if not self.coordinator:
            return Bandit(self._schema_alone(), **options)
        credentials = Credentials(
            ca=self.coordinator_ca,
            cert=self.coordinator_cert,
            key=self.coordinator_key,
            token=None if self.coordinator_token_file else self.coordinator_token,
            token_file=self.coordinator_token_file,
        )
        options |= self._given(_FLEET_OPTIONS)
        return Bandit.connect(self.coordinator, self.schema, credentials=credentials, **options)

    def check(self, schema_in_use: Schema | None = None) -> None:
        """Raise what `open` would for a wrong value, without using the folder or the fleet."""
        checks.integer("min_upload", self.min_upload, 1)
        if self.max_body is not None:
            checks.integer("max_body", self.max_body, 1)
        if self.max_staleness is not None:
            checks.positive("max_staleness", self.max_staleness)
        schema = (self.schema or schema_in_use) if self.coordinator else self._schema_alone()
        if schema:
            Bandit(schema, **replace(self, state_dir=None)._given(_BANDIT_OPTIONS)).close()

    def differences(self, other: "ModelSettings") -> list[str]:
        """The names of the settings that differ."""
        names = (each.name for each in fields(self))
        return [name for name in names if getattr(self, name) != getattr(other, name)]

    def summary(self) -> str:
        """For the model's page."""
        text = f"In model {self.model!r}." if self.coordinator else "It learns alone."
        if self.shadow:
            text += " Shadow mode: callers' own choices are played."
        if self.holdout:
            text += f" A holdout gets {100 * self.holdout:g}% of the decisions."
        return text

    def _given(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def _schema_alone(self) -> Schema:
        """The schema of a model that has no coordinator, and so may have no options of a fleet."""
        files = self.coordinator_ca, self.coordinator_cert, self.coordinator_token_file
        options = self.min_upload != 1, self.serve_if_refused, self.agent_id, self.max_staleness
        if any((*options, *files)):
            raise InputError("the options of a fleet go with --coordinator")
        if not self.schema:
            raise InputError("give --schema, or a --coordinator that has one")
        return self.schema
