import re
import sys
import tomllib

import pytest

from laueot import InputError
from napari_laueot.cli.commands import view_run
from napari_laueot.outputs import screen
from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_a_qt_binding_is_an_extra():
    assert not re.search("pyqt|pyside", " ".join(PROJECT["dependencies"]), re.IGNORECASE)
    for binding in ("pyqt6", "pyside6"):
        assert PROJECT["optional-dependencies"][binding] == [f"napari[{binding}]"]


@pytest.mark.parametrize("has_display", [True, False])
def test_without_a_binding_view_says_what_to_install(run, monkeypatch, has_display):
    monkeypatch.setattr(screen, "has_display", lambda: has_display)
    for binding in screen.QT_BINDINGS:
        monkeypatch.setitem(sys.modules, binding, None)
    for view in (run.view, lambda: view_run(run.path, None)):
        with pytest.raises(InputError, match=r"napari-laueot\[pyqt6\]"):
            view()
