"""A notebook in JupyterLab in headless Chromium, driven by real clicks and keys."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager

import nbformat
import numpy as np
from playwright.sync_api import expect, sync_playwright

from napari_laueot.outputs.layers import Layout

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
PATIENCE_MS = 180_000
OFFLINE = [
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
]


class Lab:
    def __init__(self, page):
        self.page, self.root = page, page.locator(".laueot")
        self.canvas = self.root.locator("canvas")

    def press(self, label, tab=None):
        for name in filter(None, (tab, label)):
            self.root.get_by_role("button", name=name, exact=True).last.click()

    def sees(self, part, words):
        expect(self.root.locator(part).first).to_contain_text(words, timeout=PATIENCE_MS)

    def point(self, run, row, col):
        """Where a place of the canvas is on the page, while all detectors are in view."""
        layout = Layout.of(run.setup)
        self.canvas.scroll_into_view_if_needed()
        box = self.canvas.bounding_box()
        extent = np.array([layout.left[-1] + layout.shape[-1, 1], layout.shape[:, 0].max()])
        size = np.array([box["width"], box["height"]])
        zoom = 0.98 * (size / extent).min()
        return [box["x"], box["y"]] + size / 2 + ([col, row] - (extent - 1) / 2) * zoom

    def lasso(self, points):
        self.page.keyboard.down("Shift")
        self.page.mouse.move(*points[0])
        self.page.mouse.down()
        for point in points[1:]:
            self.page.mouse.move(*point)
        self.page.mouse.up()
        self.page.keyboard.up("Shift")


def _address(server, runtime):
    while server.poll() is None:
        for file in runtime.glob("jpserver-*.json"):
            if (text := file.read_text()).endswith("}"):
                return json.loads(text)["url"]
        time.sleep(0.1)
    raise RuntimeError("JupyterLab did not start")


@contextmanager
def opened(folder, code):
    """With `code` run as the one cell of a notebook in this folder, and without a display."""
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)], metadata=kernel)
    nbformat.write(notebook, folder / "work.ipynb")
    home, token = folder / ".jupyter", secrets.token_hex(16)
    settings = home / "lab" / "user-settings" / "@jupyterlab" / "apputils-extension"
    settings.mkdir(parents=True, exist_ok=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    places = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    env = os.environ | dict.fromkeys(places, str(home)) | {"JUPYTER_TOKEN": token, "DISPLAY": ""}
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", *OFFLINE]
    command += ["--ip=127.0.0.1", "--log-level=WARN"]
    with subprocess.Popen(command, cwd=folder, env=env) as server, sync_playwright() as driver:
        try:
            browser = driver.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])
            page, troubles = browser.new_page(viewport={"width": 1366, "height": 768}), []
            page.set_default_timeout(PATIENCE_MS)
            address = _address(server, home)
            page.on("pageerror", lambda error: troubles.append(error.stack))
            page.on("request", lambda asked: troubles.extend(_foreign(asked.url, address)))
            page.goto(f"{address}doc/tree/work.ipynb?token={token}")
            page.get_by_text("(ipykernel) | Idle").wait_for()
            page.locator(".jp-CodeCell .cm-content").first.click()
            page.keyboard.press("Control+Enter")
            failure = page.locator(".jp-OutputArea-output", has_text="Traceback")
            page.locator(".laueot .verdict:not(:empty)").or_(failure).wait_for()
            assert not failure.count(), failure.inner_text()
            yield Lab(page)
            ours = [each for each in troubles if "blob:" in each or each.startswith("http")]
            assert not ours, ours
        finally:
            server.terminate()


def _foreign(url, address):
    return [url] if url.startswith("http") and not url.startswith(address) else []
