"""Exceptions of ours that nothing of ours catches: in a Qt slot, on a thread, or in a callback.

napari and vispy each report one and go on. The picture may then be wrong, so the panel says so
too. It only listens to them, and only while it is open.
"""

from __future__ import annotations

import logging
import sys
import traceback
from typing import Any

from napari.utils.notifications import notification_manager

from napari_laueot.workbench.session import Session

OUR_PACKAGES = ("napari_laueot", "laueot")


def _is_ours(error: BaseException) -> bool:
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames}
    cause = error.__cause__
    return not packages.isdisjoint(OUR_PACKAGES) or (cause is not None and _is_ours(cause))


class Faults(logging.Handler):
    def __init__(self, session: Session) -> None:
        super().__init__(logging.ERROR)
        self._session = session
        logging.getLogger("vispy").addHandler(self)
        notification_manager.notification_ready.connect(self._on_notification)

    def stop(self) -> None:
        logging.getLogger("vispy").removeHandler(self)
        notification_manager.notification_ready.disconnect(self._on_notification)

    def _report(self, error: BaseException | None) -> None:
        if isinstance(error, Exception) and _is_ours(error):
            self._session.fail(error)

    def _on_notification(self, notification: Any) -> None:
        self._report(getattr(notification, "exception", None))

    def emit(self, record: logging.LogRecord) -> None:
        """vispy logs a callback's exception while it is still being handled."""
        self._report(sys.exception())
