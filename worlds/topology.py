"""The graph of who may talk to whom."""

import itertools
import math
import re
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.tables.column import Column, Spelling, looks_numeric
from banditfleet.common.tables.folders import open_table
from banditfleet.common.tables.table import NoRowsError, Table

Edge = tuple[int, int]
MAX_NODES, MAX_EDGES = 1000, 20_000


class Graph:
    def __init__(self, size: int, edges: Iterable[Edge]) -> None:
        self.size = size
        self.edges = sorted({(min(edge), max(edge)) for edge in edges if edge[0] != edge[1]})
        self.neighbours: list[list[int]] = [[] for _ in range(size)]
        for a, b in self.edges:
            self.neighbours[a].append(b)
            self.neighbours[b].append(a)

    def reached_from(self, start: int) -> dict[int, tuple[int, int]]:
        """Each reachable agent's distance, and the agent before it on a shortest way."""
        found, queue = {start: (0, start)}, [start]
        for agent in queue:
            for other in self.neighbours[agent]:
                if other not in found:
                    found[other] = found[agent][0] + 1, agent
                    queue.append(other)
        return found

    @cached_property
    def _farthest(self) -> list[int]:
        return [max(self.reached_from(agent).values())[0] for agent in range(self.size)]

    @property
    def diameter(self) -> int:
        return max(self._farthest)

    def spanning_tree(self) -> "Graph":
        """Of the shortest ways from the most central agent."""
        found = self.reached_from(self._farthest.index(min(self._farthest)))
        return Graph(self.size, ((agent, before) for agent, (_, before) in found.items()))


def grid_width(size: int) -> int:
    return -(-size // math.isqrt(size))


def _grid(size: int, _rng: np.random.Generator) -> Iterable[Edge]:
    width = grid_width(size)
    across = ((agent - 1, agent) for agent in range(size) if agent % width)
    return [*across, *((agent - width, agent) for agent in range(width, size))]


def _random(size: int, rng: np.random.Generator) -> Iterable[Edge]:
    """Erdős and Rényi's, somewhat denser than it takes to be connected, and drawn until it is."""
    while True:
        linked = np.triu(rng.random((size, size)) < 1.5 * math.log(size) / size, 1)
        graph = Graph(size, ((a, b) for a, b in np.argwhere(linked).tolist()))
        if len(graph.reached_from(0)) == size:
            return graph.edges


TOPOLOGIES: dict[str, Callable[[int, np.random.Generator], Iterable[Edge]]] = {
    "ring": lambda size, _: ((agent, (agent + 1) % size) for agent in range(size)),
    "line": lambda size, _: itertools.pairwise(range(size)),
    "grid": _grid,
    "star": lambda size, _: ((0, agent) for agent in range(size)),
    "complete": lambda size, _: itertools.combinations(range(size), 2),
    "random": _random,
}


def read_edges(name: str) -> list[Edge]:
    """From a table whose first two columns are agents' numbers."""
    if not Path(name).exists():
        hint = checks.suggestion(Path(name).name, TOPOLOGIES) or f": give {', '.join(TOPOLOGIES)}"
        raise InputError(f"there is no topology or edge file {name!r}{hint}")
    table = open_table(
        [Path(name)], Spelling(), lambda source: Table(source, lambda _: 0, _is_edge)
    )
    try:
        first, second = table.columns([0, 1]).values()
    except NoRowsError:
        raise InputError(
            f"{name} has no edges: each row needs two agents' numbers, from 0"
        ) from None
    if table.width == len(first.codes) > 2 and {*first.cells, *second.cells} <= {"0", "1"}:
        raise InputError(f"{name} looks like an adjacency matrix: give a row for each edge")
    ends = _agents(first), _agents(second)
    if (loops := ends[0] == ends[1]).any():
        row = loops.argmax()
        raise InputError(f"{first.where(row)}: agent {ends[0][row]} cannot be its own neighbour")
    return list(zip(ends[0].tolist(), ends[1].tolist(), strict=True))


def graph_of(name: str, size: int, rng: np.random.Generator) -> Graph:
    if size > MAX_NODES:
        raise InputError(f"a topology has {MAX_NODES:,} agents at most, not {size:,}")
    edges = list(TOPOLOGIES[name](size, rng) if name in TOPOLOGIES else read_edges(name))
    if len(edges) > MAX_EDGES:
        raise InputError(f"{name} has {len(edges):,} edges; the limit is {MAX_EDGES:,}")
    if (last := max(map(max, edges), default=0)) >= size:
        raise InputError(f"{name} names agent {last}, but the {size} agents are 0 to {size - 1}")
    graph = Graph(size, edges)
    reached = graph.reached_from(0)
    if len(reached) < size:
        apart = min(set(range(size)).difference(reached))
        hint = " (agents are numbered from 0)" * (len(reached) == 1)
        raise InputError(f"{name} is not connected: agent 0 cannot reach agent {apart}{hint}")
    return graph


def _is_edge(cells: list[str]) -> bool:
    # Generous, so that a damaged first row is reported and not passed over as a title.
    return looks_numeric(cells[0]) or (len(cells) == 2 and looks_numeric(cells[1]))


def _agents(column: Column) -> np.ndarray:
    numbers = [re.fullmatch(r"(\d{1,9})(?:[.,]0+)?", cell, re.ASCII) for cell in column.cells]
    if None in numbers:
        raise column.error(column.cells[numbers.index(None)], "is not an agent's number, from 0")
    return np.array([int(match[1]) for match in numbers if match])[column.codes]
