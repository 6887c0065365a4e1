"""The bodies of requests and answers. The OpenAPI description is made from them."""

from typing import Annotated, Any

from pydantic import AliasChoices, BaseModel, BeforeValidator, ConfigDict, Field

from banditfleet.common.limits import MAX_ITEMS, MAX_NAME_LENGTH, MAX_SLOTS
from banditfleet.common.schema.schema import Contents, Schema
from banditfleet.common.schema.values import as_text

MAX_ROWS = 10_000
# The larger one holds over a million numbers: 300 rows or actions with 4,096 numbers each.
MAX_BODY, _MAX_BODY_WITH_VECTORS = 2**20, 2**25
Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]
# An action that was offered as the number 7 is called "7", and may be referred to either way.
ActionName = Annotated[Name, BeforeValidator(lambda value: as_text(value) or value)]
Chance = Annotated[float, Field(gt=0, le=1)] | dict[Name, float]
DecisionId = Annotated[
    Name,
    Field(
        validation_alias=AliasChoices("id", "event_id"),
        description="The decision's id, which is your event id if you gave one.",
    ),
]
Time = Annotated[
    float | str | None,
    Field(description="Seconds since 1970, or ISO 8601, in UTC unless it has a zone."),
]
Context = Annotated[
    dict[str, Any],
    Field(
        description="A value for each field of the schema. One that is absent or null is missing. "
        'A number may be a forecast: {"members": [...]} with optional "weights", {"mean", "sd"}, '
        '{"levels", "values"} or {"probabilities"}.'
    ),
]


def default_max_body(schema: Schema) -> int:
    """The most bytes in a request's body, unless the operator says otherwise."""
    contents = Contents(schema)
    kinds = {field.kind for field in (*contents.fields.values(), *contents.attributes.values())}
    return _MAX_BODY_WITH_VECTORS if "vector" in kinds else MAX_BODY


class _Request(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)


class _Offering(_Request):
    actions: list[Any] | dict[str, Any] | None = Field(
        None,
        max_length=MAX_ITEMS,
        description="Those on offer, if not the schema's: a list of names or of attributes with a "
        "name, or an object of attributes by name.",
    )


class Predict(_Offering):
    context: Context


class Choose(Predict):
    top: int = Field(1, ge=1, le=MAX_ITEMS, description="How many actions to rank.")
    event_id: Name | None = Field(
        None, description="Your own name for the decision. A repeat gets the same answer."
    )
    own: ActionName | None = Field(
        None, description="What you would play: for shadow mode or a holdout."
    )
    own_probability: Chance = Field(1, description="If you drew it: its chance, or every action's.")


class ChooseMany(_Offering):
    contexts: list[Context] = Field(max_length=MAX_ROWS)
    top: int = Field(1, ge=1, le=MAX_ITEMS, description="How many actions to rank.")
    event_ids: list[Name] | None = Field(None, description="One for each row.")
    own: list[ActionName] | None = Field(None, description="One for each row.")
    own_probabilities: list[Chance] | None = Field(None, description="One for each row.")


class ChooseList(Predict):
    slots: int = Field(3, ge=1, le=MAX_SLOTS, description="How many. They are numbered from 0.")
    pinned: dict[Name, int] | None = Field(None, description="By action: the slot that it takes.")
    barred: dict[Name, int | list[int]] | None = Field(
        None, description="By action: the slot, or the slots, where it may not stand."
    )
    event_id: Name | None = Field(
        None,
        description="Your own name for the list. Its slots' ids are EVENT/0, EVENT/1 and so on, "
        "and a repeat gets the same answer.",
    )
    own: list[ActionName] | None = Field(
        None, description="The list that you would show: for shadow mode or a holdout."
    )


class Observe(_Request):
    id: DecisionId
    reward: float
    cost: float | None = Field(None, description="What the decision cost, in the budget's unit.")
    context: dict[str, Any] | None = Field(None, description="What the forecasts came to.")


class Revise(_Request):
    id: DecisionId
    reward: float | None = Field(None, description="The decision's whole reward. Give this or add.")
    add: float | None = Field(None, description="A further part of the reward.")
    part: Name | None = Field(None, description="A name for `add`, so that a repeat counts once.")


class Revised(BaseModel):
    id: str


class Forget(_Request):
    since: Time = None
    until: Time = None
    action: ActionName | None = Field(None, description="By default, all actions.")


class Forgotten(BaseModel):
    forgotten: int = Field(description="How many decisions were taken out.")
    journal_since: float | None = Field(description="Earlier decisions were beyond reach, if any.")
    warnings: list[str] = Field(description="What is left undone, here or in the fleet.")


class Retire(_Request):
    action: ActionName = Field(description="It is retired at every site. A repeat changes nothing.")


class Retired(BaseModel):
    retired: str


class Choice(BaseModel):
    id: str
    action: str
    probability: float
    predicted_reward: float
    ranking: list[str]
    suggested: str
    held_out: bool


class Choices(BaseModel):
    decisions: list[Choice]


class SlotChoice(Choice):
    slot: int = Field(description="From 0. The probability is given the slots above it.")


class SlotChoices(BaseModel):
    decisions: list[SlotChoice]


class Observed(BaseModel):
    id: str
    reward: float = Field(description="The one that counts: the first to arrive.")
    duplicate: bool = Field(description="It had been observed already, and nothing changed.")
    warning: str | None = Field(None, description="Only for a repeat with another reward.")


class Prediction(BaseModel):
    rewards: dict[str, float]
    probabilities: dict[str, float]


class Health(BaseModel):
    status: str


class ModelNames(BaseModel):
    models: list[str]


class Problem(BaseModel):
    error: str = Field(description="The cause. It names the field, if there is one.")


class UpdateSchema(_Request):
    text: str = Field(alias="schema", description="The text of the schema's TOML file.")
    dry_run: bool = Field(False, description="Only say what would change.")


class SchemaChanges(BaseModel):
    changes: list[str] = Field(description="Empty if the model had this schema already.")
