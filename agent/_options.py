"""The options of Agent and Bandit. Each is declared once, with its type, default and check.

A constructor takes `**options: Unpack[SomeOptions]`, which type checkers read. `shows_options` puts
the same names into its signature for `help` and the API pages, and `checked` fills in defaults.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypedDict, TypeVar, cast, get_args, get_type_hints

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import LATEST_TIME
from banditfleet.common.schema.values import as_text
from banditfleet.common.wire.credentials import Credentials, PathLike
from banditfleet.common.wire.transport import KEEPALIVE, MIN_KEEPALIVE

# The longest timeout, in seconds. The operating system's timers overflow not far above it.
MAX_WAIT = 1e9
_DAY = 86_400.0
# The bandit must keep some of the decisions, or there is nothing to compare the holdout with.
_MAX_HOLDOUT = 0.99
# Trees are not fitted to fewer rows than this.
_MIN_JOURNAL_SIZE = 100

Function = TypeVar("Function", bound=Callable[..., Any])
Options = TypeVar("Options", bound=Mapping[str, Any])


class Option(NamedTuple):
    """`check` gets the option's name and value, and returns the value to use or raises InputError.

    An option whose default is None may be given as None, which is not checked.
    """

    default: Any
    check: Callable[[str, Any], Any]


def _action_name(name: str, value: Any) -> str:
    return checks.label(name, as_text(value))


def _shares(name: str, value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must map actions to shares from 0 to 1, not be {value!r:.60}")
    return {
        _action_name(f"an action in {name}", key): checks.number(
            f"{name} of {key!r:.60}", share, 0, 1
        )
        for key, share in value.items()
    }


def _clock(name: str, value: Any) -> Callable[[], float]:
    if not callable(value):
        raise InputError(
            f"{name} must be a function that gives seconds since 1970, such as time.time"
        )
    return lambda: checks.number(f"the time that {name} gives", value(), -LATEST_TIME, LATEST_TIME)


_count = partial(checks.integer, low=1)
_flag = partial(checks.instance, kind=bool)
_wait = partial(checks.number, low=0, high=MAX_WAIT)


class AgentOptions(TypedDict, total=False):
    """What every constructor takes. `Agent` describes them."""

    state_dir: Annotated[PathLike | None, Option(None, checks.path)]
    max_pending: Annotated[int, Option(100_000, _count)]
    max_age: Annotated[float, Option(30 * _DAY, checks.positive)]
    seed: Annotated[int | None, Option(None, partial(checks.integer, low=0))]
    default_reward: Annotated[float | None, Option(None, checks.number)]
    folder_timeout: Annotated[float, Option(0.0, _wait)]


class BanditOptions(AgentOptions, total=False):
    """What every constructor of a Bandit takes. `Bandit` describes them."""

    decision_log: Annotated[PathLike | None, Option(None, checks.path)]
    log_bytes: Annotated[int, Option(64 * 2**20, _count)]
    shadow: Annotated[bool, Option(False, _flag)]
    holdout: Annotated[float, Option(0.0, partial(checks.number, low=0, high=_MAX_HOLDOUT))]
    baseline: Annotated[str | None, Option(None, _action_name)]
    ignore_unknown_fields: Annotated[bool, Option(False, _flag)]
    trees: Annotated[bool, Option(False, _flag)]
    journal_size: Annotated[int, Option(20_000, partial(checks.integer, low=0))]
    min_share: Annotated[Mapping[str, float] | None, Option(None, _shares)]
    max_share: Annotated[Mapping[str, float] | None, Option(None, _shares)]
    budget: Annotated[float | None, Option(None, checks.positive)]
    clock: Annotated[Callable[[], float] | None, Option(None, _clock)]


class FleetOptions(TypedDict, total=False):
    """What `connect` takes in addition. `Agent.connect` describes them."""

    agent_id: Annotated[str | None, Option(None, checks.label)]
    model: Annotated[str, Option("default", checks.label)]
    credentials: Annotated[
        Credentials | None, Option(None, partial(checks.instance, kind=Credentials))
    ]
    max_staleness: Annotated[float | None, Option(None, checks.positive)]
    timeout: Annotated[float, Option(3.0, _wait)]
    keepalive: Annotated[
        float, Option(KEEPALIVE, partial(checks.number, low=MIN_KEEPALIVE, high=_DAY))
    ]
    use_proxy: Annotated[bool, Option(False, lambda _name, value: bool(value))]
    flush_interval: Annotated[float | None, Option(None, checks.positive)]
    carry_over: Annotated[bool | None, Option(None, _flag)]
    min_upload: Annotated[int, Option(1, _count)]
    serve_if_refused: Annotated[bool, Option(False, _flag)]


class ConnectedAgentOptions(AgentOptions, FleetOptions, total=False):
    """The options of `Agent.connect`."""


class ConnectedBanditOptions(BanditOptions, FleetOptions, total=False):
    """The options of `Bandit.connect`."""


def checked(kind: type[Options], given: Mapping[str, Any], caller: str = "") -> Options:
    """Every option of `kind`: the checked value if it is given, or else its default.

    An unknown name raises TypeError, as it would if `caller` had listed its parameters.
    """
    declared = _declared(kind)
    for name in given:
        if name not in declared:
            hint = checks.suggestion(name, declared)
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}{hint}")
    values = {}
    for name, (_, option) in declared.items():
        value = given.get(name, option.default)
        values[name] = value if value is option.default else option.check(name, value)
    return cast(Options, values)


def shows_options(function: Function) -> Function:
    """Replace `**options` in the function's visible signature by the options themselves."""
    signature = inspect.signature(function)
    *named, options = signature.parameters.values()
    (kind,) = get_args(options.annotation)
    named += (
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=o.default, annotation=hint)
        for name, (hint, o) in _declared(kind).items()
    )
    vars(function)["__signature__"] = signature.replace(parameters=named)
    return function


def state_folder(options: AgentOptions) -> Path | None:
    return None if options["state_dir"] is None else Path(options["state_dir"])


def journal_capacity(options: Mapping[str, Any]) -> int:
    """How many observations the journal keeps. Only a Bandit has one."""
    size = int(options.get("journal_size", 0))
    if options.get("trees") and size < _MIN_JOURNAL_SIZE:
        raise InputError(
            f"with trees, journal_size must be at least {_MIN_JOURNAL_SIZE}, not {size}"
        )
    return size


@cache
def _declared(kind: type) -> dict[str, tuple[Any, Option]]:
    """Each option's type and its Option, by name."""
    hints = get_type_hints(kind, include_extras=True)
    return {name: cast(tuple[Any, Option], get_args(hint)) for name, hint in hints.items()}
