"""Puts a model's name before the lines that its Bandit logs, which knows of no other models."""

import logging
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
current_model: ContextVar[str] = ContextVar("current_model", default="")


def show() -> None:
    logging.getLogger("banditfleet").addFilter(_add_name)


def call_as(model: str, function: Callable[[], T]) -> T:
    token = current_model.set(model)
    try:
        return function()
    finally:
        current_model.reset(token)


def _add_name(record: logging.LogRecord) -> bool:
    if model := current_model.get():
        record.msg, record.args = "model %r: %s", (model, record.getMessage())
    return True
