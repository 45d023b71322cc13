"""A person at the page, in Chromium."""

import base64
import shlex
from contextlib import chdir

import numpy as np
import pytest
from PIL import Image

from pnp.cli import main
from tests.support import sample

expect = pytest.importorskip("playwright.sync_api", reason="needs Playwright: pip install playwright").expect

SIDE = 48
# What the canvas shows at some of the image's pixels, if the image is fitted and the canvas has one pixel for each.
READ_CANVAS = """([side, places]) => {
    const canvas = document.querySelector(".viewer canvas");
    const zoom = parseInt(document.querySelector(".zoom output")?.textContent ?? 0) / 100; // none between images
    const at = (place, length) => Math.floor(length / 2 + (place + 0.5 - side / 2) * zoom);
    const pen = canvas.getContext("2d");
    return places.map(([x, y]) => [...pen.getImageData(at(x, canvas.width), at(y, canvas.height), 1, 1).data]);
}"""

# Keeps all that the progress says.
HEAR_STATUS = """() => {
    window.heard = [];
    new MutationObserver(() => heard.push(document.querySelector(".status").textContent))
        .observe(document.querySelector(".status"), { subtree: true, characterData: true, childList: true });
}"""
DROP = """(target, files) => {
    const dataTransfer = new DataTransfer();
    for (const [name, text] of files)
        dataTransfer.items.add(new File([Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0))], name));
    target.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""


class User:
    def __init__(self, page, server, folder):
        self.folder = folder
        self.server = server
        self.page = page
        self.page.goto(server.address)
        self.page.wait_for_function("window.did_handshake")

    def choose(self, task):
        button = self.page.get_by_role("radio", name=task)
        button.click()
        expect(button).to_be_checked()

    def upload(self, *names, to="file"):
        self.page.set_input_files(f'input[data-for="{to}"]', [self.folder / name for name in names])

    def drop(self, *names, on="body"):
        files = [(name, base64.b64encode((self.folder / name).read_bytes()).decode()) for name in names]
        self.page.locator(on).first.evaluate(DROP, files)

    def brush(self, *places):
        """On an image of `SIDE`, which is shown at 800 %."""
        expect(self.page.locator("canvas.brush")).to_be_visible()
        expect(self.page.locator(".zoom output")).to_have_text("800%")
        box = self.page.locator(".viewer").bounding_box()
        middle = np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])
        start, end = middle + 8 * (np.array(places) + 0.5 - SIDE / 2)
        self.page.mouse.move(*start)
        self.page.mouse.down()
        self.page.mouse.move(*end, steps=3)
        self.page.mouse.up()

    def select(self, label, choice):
        self.page.get_by_label(label, exact=True).click()
        self.page.get_by_role("option", name=choice, exact=True).click()

    def switch_on(self, name):
        switch = self.page.get_by_role("switch", name=name)
        if not switch.is_visible():
            self.page.get_by_text("More options").click()
        switch.click()
        expect(switch).to_be_checked()

    def has_results(self, *names):
        """The newest first."""
        expect(self.page.locator(".entry-name")).to_have_text(list(names))

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    def fill(self, option, text):
        field = self.page.locator(f"[data-option={option}] input").first
        if not field.is_visible():
            self.page.get_by_text("More options").click()
        field.fill(text)

    def sees(self, layers):
        expect(self.page.locator(".viewer")).to_have_attribute("data-drawn", layers)

    def restore(self, layers="before after"):
        self.press("Restore")
        self.sees(layers)

    def download(self, link="Download"):
        with self.page.expect_download() as arrival:
            self.page.get_by_role("link", name=link, exact=True).click()
        path = self.folder / "downloads" / arrival.value.suggested_filename
        arrival.value.save_as(path)
        return path

    @property
    def command(self):
        return self.page.locator(".command .text").text_content()

    @property
    def error(self):
        return self.page.locator(".notice.error div")

    def run_command(self):
        """The file that the page's command writes."""
        words = shlex.split(self.command)
        with chdir(self.folder):
            assert main(words[1:]) == 0
        return self.folder / words[-1]

    def colours(self, *places):
        return self.page.evaluate(READ_CANVAS, [SIDE, places])

    def reds(self, *places):
        return [colour[0] for colour in self.colours(*places)]


def photograph(path, noise=0.0):
    truth = 255 * sample("camera", SIDE)
    pixels = np.random.default_rng(0).normal(truth, noise).clip(0, 255).round().astype(np.uint8)
    Image.fromarray(pixels).save(path, "png")
    return pixels
