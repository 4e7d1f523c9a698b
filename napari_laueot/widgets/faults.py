"""Exceptions that nothing of ours catches: in a Qt slot, on a thread, or in a napari callback.

Qt, napari and vispy each have their own way to print one and go on. The picture may then be wrong,
so the panel says so too.
"""

from __future__ import annotations

import logging
import re
import sys
import threading
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

from napari.utils.notifications import notification_manager

from napari_laueot.workbench.session import Session

_sessions: WeakSet[Session] = WeakSet()
# PySide puts this before the message, for each event handler on the way.
PYSIDE_PREFIX = re.compile(r"Error calling Python override of \S+: ")


def _report(error: BaseException | None) -> None:
    if isinstance(error, Exception):
        if PYSIDE_PREFIX.match(str(error)):
            error.args = (PYSIDE_PREFIX.sub("", str(error)),)
        for session in list(_sessions):
            session.fail(error)


class _Hook:
    """Reports, and then does what was done before."""

    def __init__(self, before: Callable[..., Any], error_of: Callable[..., Any]) -> None:
        self._before, self._error_of = before, error_of

    def __call__(self, *arguments: Any) -> None:
        _report(self._error_of(*arguments))
        self._before(*arguments)


class _VispyErrors(logging.Handler):
    """vispy logs a callback's exception while it is still being handled."""

    def emit(self, record: logging.LogRecord) -> None:
        _report(sys.exception())


def _on_notification(notification: Any) -> None:
    _report(getattr(notification, "exception", None))


_VISPY_ERRORS = _VispyErrors(logging.ERROR)


def watch(session: Session) -> None:
    _sessions.add(session)
    if not isinstance(sys.excepthook, _Hook):
        sys.excepthook = _Hook(sys.excepthook, lambda _, error, __: error)
    if not isinstance(threading.excepthook, _Hook):
        threading.excepthook = _Hook(threading.excepthook, lambda about: about.exc_value)
    logging.getLogger("vispy").addHandler(_VISPY_ERRORS)
    notification_manager.notification_ready.connect(_on_notification)  # after `napari.run`


def unwatch(session: Session) -> None:
    _sessions.discard(session)
