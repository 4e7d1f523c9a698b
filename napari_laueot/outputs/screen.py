"""Whether a window can be opened. Without a display, Qt aborts the whole process."""

import os
import sys


def has_display() -> bool:
    return sys.platform != "linux" or bool(
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    )
