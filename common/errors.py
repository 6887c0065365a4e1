"""Every error that banditfleet raises on purpose. Each message is one line that names the cause."""

import enum
import importlib
from types import ModuleType


class BanditfleetError(Exception):
    """Base class of the errors below."""


class InputError(BanditfleetError, ValueError):
    """An argument, setting or file is wrong. Nothing was changed."""


class UnknownDecisionError(BanditfleetError, LookupError):
    """The decision was already observed, has expired, or was never made. Nothing was changed."""


class AlreadyObservedError(UnknownDecisionError):
    """For a decision that its caller named, it is known that this is a repeat."""

    def __init__(self, decision: str, reward: float) -> None:
        super().__init__(decision, reward)
        self.reward = reward

    def __str__(self) -> str:
        return f"decision {self.args[0]!r} was already observed, with the reward {self.reward:g}"


class StateError(BanditfleetError):
    """A state folder is locked, damaged, too new or unwritable, or the agent is closed."""


class FolderInUseError(StateError):
    """Another agent or coordinator holds the state folder. Trying again may work."""


class UnreachableError(BanditfleetError, TimeoutError):
    """A server did not answer in time. Trying again may work."""


class RunError(BanditfleetError):
    """An experiment ended early. The rounds so far are saved."""


class Reason(enum.Enum):
    """Why a peer refuses. The values are the names of gRPC status codes."""

    INVALID = "INVALID_ARGUMENT"
    MISMATCH = "FAILED_PRECONDITION"
    DUPLICATE = "ALREADY_EXISTS"
    LIMIT = "RESOURCE_EXHAUSTED"
    UNAUTHENTICATED = "UNAUTHENTICATED"
    FORBIDDEN = "PERMISSION_DENIED"
    NOT_FOUND = "NOT_FOUND"
    WRONG_PORT = "UNIMPLEMENTED"
    RETRY = "ABORTED"


class RefusedError(BanditfleetError):
    """The other side refused: wrong credentials, other settings, a duplicate name or a limit."""

    def __init__(self, message: str, _reason: Reason = Reason.INVALID) -> None:
        super().__init__(message)
        self._reason = _reason


def reason_of(error: BaseException | None) -> Reason | None:
    return error._reason if isinstance(error, RefusedError) else None


def one_line(text: object) -> str:
    """Text from outside, made safe for a log line or a terminal."""
    return "".join(c if c.isprintable() else " " for c in " ".join(str(text).split()))


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module.partition('.')[0]}: pip install 'banditfleet[{extra}]'"
        ) from error
