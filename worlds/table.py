"""Replays a table of real outcomes: context columns, and what each action would have earned."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_DIM, MAX_NAMED_ACTIONS
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.schema.features import Features
from banditfleet.common.schema.schema import DEFAULT_SIZE, Contents, Schema, in_format_1
from banditfleet.common.tables.column import Column, joined
from banditfleet.common.tables.numbers import without_decimal
from banditfleet.common.tables.typed import TypedTable
from banditfleet.proto.v1.environment_pb2 import Task
from banditfleet.worlds.instance import Case, WorldInstance, WorldKind, doubles, spelling_of
from banditfleet.worlds.options import Options, model_kind_of

# The schema is made from this many rows, as a user would have a sample before starting.
SAMPLE = 200
_FEW_LABELS = 20
_CERTAIN = doubles(np.ones(1))


class TableWorld(WorldInstance):
    """A round gives each site its next row. Agents learn only the chosen action's reward."""

    def __init__(self, experiment: Options) -> None:
        if experiment.context != "delayed":
            raise InputError("--context does not apply to --world table")
        table = TypedTable([Path(experiment.data or "")], spelling_of(experiment))
        site = table.table.find("--site", experiment.site) if experiment.site else []
        taken, self.action_names, self._rewards = _outcomes(table, experiment, site)
        context = table.values([i for i in table.columns if i not in (*taken, *site)])

        schema = _schema(context, self.action_names, experiment)
        self._features = features = Features(schema)
        try:
            parts = features.row.write_columns(context, len(table))
            self._tokens = features.hasher.of_columns(context, len(table))
        except InputError as error:
            raise InputError(f"{experiment.data}: {error}") from None
        self._numbers = np.hstack([np.ones((len(table), 1)), *parts])
        # Other policies have one block, in which each action has the linear features to itself.
        self.schema = schema if model_kind_of(experiment).encoder.takes_schema else None
        dim = features.width - 1 if self.schema else features.linear * len(self.action_names)
        if dim > MAX_DIM:
            raise InputError(f"the table needs {dim} features; the limit is {MAX_DIM}")

        self._site = joined([_complete(table.column(i)) for i in site]) if site else None
        sites = self._site.codes if self._site else np.arange(len(table)) % (experiment.agents or 1)
        self._rows = [rows.tolist() for rows in _rows_by_site(sites)]
        agents, longest = experiment.agents or len(self._rows), max(map(len, self._rows))
        if agents > len(self._rows):
            held = f"{len(self._rows)} {'sites' if self._site else 'rows'}"
            raise InputError(f"{experiment.data} has {held}, too few for {agents} agents")
        if (rounds := experiment.rounds or longest) > longest:
            raise InputError(f"{experiment.data} has rows for {longest} rounds, not {rounds}")
        super().__init__(np.empty((0, len(self.action_names), dim)), agents, rounds, 0.1, 1.0, 0)
        self.label_names = ("row", "site") if self._site else ("row",)
        self.notes = {
            "rows": len(table),
            "actions": list(self.action_names),
            "context_columns": list(schema.fields),
            "columns_left_out": [name for name in context if name not in schema.fields],
        }

    def cases(self, round_: int, agent: int) -> Sequence[Case]:
        """With fewer agents than sites, the sites are dealt out in turn."""
        hand = self._rows[agent :: self.agents]
        return [self._case(rows[round_ - 1]) for rows in hand if round_ <= len(rows)]

    def noise(self, round_: int, agent: int) -> float:
        return 0.0

    def _case(self, row: int) -> Case:
        if self.schema:
            tokens = self._tokens[row]
            task = Task(
                numbers=doubles(self._numbers[row]), tokens=tokens.to_bytes() if tokens else b""
            )
        else:
            linear = self._features.of(self._numbers[row])[: self._features.linear]
            blocks = np.kron(np.eye(len(self.action_names)), linear)
            task = Task(weights=_CERTAIN, features=doubles(np.asarray(blocks, np.float64)))
        site = [self._site.cells[self._site.codes[row]]] if self._site else []
        return Case.of(task, None, self._rewards[row], self._rewards[row], row + 1, *site)


def _outcomes(
    table: TypedTable, experiment: Options, site: list[int]
) -> tuple[list[int], Sequence[str], Floats]:
    """The columns that hold them, the actions' names, and each row's reward for each action."""
    if bool(experiment.rewards) == bool(experiment.label):
        raise InputError("the table world needs either --rewards or --label")
    if experiment.label:
        index = table.table.find_one("--label", experiment.label)
        column = _complete(table.column(index))
        column = column.merged(list(map(without_decimal, column.cells)))
        if len(column.cells) > max(len(table) / 2, _FEW_LABELS):
            raise InputError(
                f"--label {column.name} has {len(column.cells)} values in {len(table)} rows, "
                "so they name no actions"
            )
        if len(column.cells) > MAX_NAMED_ACTIONS:
            raise InputError(
                f"--label {column.name} has {len(column.cells)} values; "
                f"the limit is {MAX_NAMED_ACTIONS}"
            )
        names = sorted(column.cells, key=lambda name: (len(name) * name.isdigit(), name))
        right = np.array(list(map(names.index, column.cells)))[column.codes]
        return [index], names, (right[:, None] == np.arange(len(names))).astype(np.float64)
    found = sorted(set(table.table.find("--rewards", experiment.rewards or "")) - {*site})
    if len(found) < 2:
        raise InputError("--rewards must match a column for each action, and at least two")
    for column in (table.columns[index] for index in found):
        for cell in filter(table.is_missing, map(str, column.cells)):
            raise column.error(cell, "is missing, but a replay needs every action's reward")
    names = [table.names[index] for index in found]
    # reward_sale and reward_new are the actions sale and new.
    prefixes, _, short = zip(*(name.partition("_") for name in names), strict=True)
    return found, short if all(short) and len({*prefixes}) == 1 else names, table.numbers(found)


def _complete(column: Column) -> Column:
    # "None" and "NA" may well name a label or a site.
    if "" in column.cells:
        raise column.error("", "is empty, but every row needs this column")
    return column


def _schema(context: dict[str, Any], actions: Sequence[str], experiment: Options) -> Schema:
    if experiment.schema:
        if experiment.size is not None:
            raise InputError("--size does not apply with --schema, whose file has a size")
        given = Contents(Schema.load(experiment.schema))
        for name in given.fields.keys() - context.keys():
            hint = checks.suggestion(name, context)
            raise InputError(f"{experiment.data} has no context column {name!r}{hint}")
        unused = context.keys() - given.fields.keys()
        return Schema(
            given.fields,
            actions,
            size=given.size,
            seed=given.seed,
            ignore=sorted(unused),
            format_version=given.format_version,
        )
    rows = min(SAMPLE, min(map(len, context.values()), default=1))
    sample = [{name: values[row] for name, values in context.items()} for row in range(rows)]
    size = DEFAULT_SIZE if experiment.size is None else experiment.size
    schema = Schema.infer(sample, actions, size=size, seed=experiment.seed)
    if model_kind_of(experiment).encoder.takes_schema:
        return schema
    # Other policies have no use for tokens or curves, and their results must repeat.
    return in_format_1(schema) or schema


def _rows_by_site(sites: Integers) -> list[Integers]:
    order = sites.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(sites[order])) + 1)


_OPTIONS = ("data", "rewards", "label", "site", "schema", "size", "missing", "date_order", "sheet")
KIND = WorldKind(TableWorld, _OPTIONS, needs_data=True, preset="auto")
