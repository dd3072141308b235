"""A real browser, for the tests and for timing the explorer."""

import os
import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome", "msedge")


def find_browser():
    """Return the path of a Chromium, which HRK_TORCH_BROWSER may name, or None."""
    return next(filter(None, map(shutil.which, (os.environ.get("HRK_TORCH_BROWSER", NAMES[0]), *NAMES))), None)


@contextmanager
def open_browser():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_browser(), args=["--disable-quic"])
        try:
            yield browser
        finally:
            browser.close()
