"""A notebook in JupyterLab in headless Chromium, driven by real clicks and keys."""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import nbformat
import numpy as np
import psutil
from playwright.sync_api import expect, sync_playwright

from napari_laueot.outputs.layers import Layout
from napari_laueot.workbench.desk import TABS

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
PATIENCE_MS = 90_000
PIXELS = """const { width, height } = canvas;
    const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
    const pixels = Array.from({ length: width * height }, (_, n) => data.slice(4 * n, 4 * n + 3))"""
OFFLINE = [
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
]


class Lab:
    """One view of a widget. Controls are named by their keys."""

    def __init__(self, page, root=None):
        self.page, self.root = page, root or page.locator(".laueot").first
        self.canvas = self.root.locator("canvas")

    def __getitem__(self, key):
        return self.root.locator(f"[data-key='{key}']")

    def click(self, label):
        self.root.get_by_role("button", name=label, exact=True).last.click()

    def go_to(self, page):
        (tab,) = (tab for tab, pages in TABS.items() if page in pages)
        for name in dict.fromkeys((tab, page)):
            self.root.locator(".tabs").get_by_text(name, exact=True).click()
            self.root.locator(".tabs .chosen").get_by_text(name, exact=True).wait_for()

    def unfold(self, title):
        self.root.locator("summary", has_text=title).click()

    def press(self, key, path=None):
        """The `path` is what the user answers if the button asks for one."""
        self[key].click()
        if path:
            self.root.locator(".naming input").fill(str(path))
            self.page.keyboard.press("Enter")

    def fill(self, *entries):
        """Keys and their text, in turn."""
        for key, text in zip(entries[::2], entries[1::2], strict=True):
            self[key].fill(str(text))
            self[key].press("Enter")

    def sees(self, part, words):
        """`part` is a control's key, or a class after a dot."""
        found = self.root.locator(part).first if part.startswith(".") else self[part]
        expect(found).to_contain_text(words)

    def picture(self, key):
        """Once it has been drawn."""
        expect(self[key]).to_have_attribute("src", re.compile("."))
        return self[key]

    def waits_for_canvas(self, condition):
        """`condition` is JavaScript about `pixels`, a list of [red, green, blue]."""
        self.page.wait_for_function(
            f"canvas => {{ {PIXELS}; return {condition} }}",
            arg=self.canvas.element_handle(),
            polling=200,
        )

    def run_cell(self, code):
        """In a new cell below the last."""
        count = self.page.locator(".jp-CodeCell").count()
        self.page.get_by_text("Click to add a cell.").dispatch_event("click")
        cell = self.page.locator(".jp-CodeCell").nth(count)
        cell.locator(".cm-content").fill(code)
        self.page.keyboard.press("Control+Enter")
        return cell

    def menu(self, *labels):
        self.page.get_by_role("menuitem", name=labels[0], exact=True).click()
        self.page.locator(".lm-Menu").get_by_text(labels[1], exact=True).click()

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
            expect.set_options(timeout=PATIENCE_MS)
            address = _address(server, home)
            page.on("pageerror", lambda error: troubles.append(error.stack))
            page.on("request", lambda asked: troubles.extend(_foreign(asked.url, address)))
            page.goto(f"{address}doc/tree/work.ipynb?token={token}")
            page.get_by_text("(ipykernel) | Idle").wait_for()
            page.locator(".jp-CodeCell .cm-content").first.click()
            page.keyboard.press("Control+Enter")
            failure = page.locator(".jp-OutputArea-output", has_text="Traceback")
            page.locator("[data-key=verdict]:not(:empty)").or_(failure).wait_for()
            assert not failure.count(), failure.inner_text()
            yield Lab(page)
            ours = [each for each in troubles if "blob:" in each or each.startswith("http")]
            assert not ours, ours
        finally:
            for each in (*psutil.Process(server.pid).children(recursive=True), server):
                with suppress(psutil.NoSuchProcess):
                    each.kill()


def _foreign(url, address):
    return [url] if url.startswith("http") and not url.startswith(address) else []
