"""Chromium, for looking at our pages. It can reach files and the loopback address, and nothing else."""

import shutil
from contextlib import contextmanager

import pytest

#: No name resolves and every other address goes to a proxy that has no address. Loopback bypasses a proxy.
_OFFLINE = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--proxy-server=offline.invalid:1"]


@contextmanager
def chromium():
    """A Playwright browser. Starting one takes a second or two, so share it within a module."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_OFFLINE)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def showing(browser, html, width=1100, height=900, **options):
    """A Playwright page that shows ``html``. Leaving it fails if the page asked for anything or logged an error."""
    page = browser.new_page(viewport={"width": width, "height": height}, **options)
    trouble = []
    page.route("**/*", lambda route: (trouble.append(route.request.url), route.abort()))
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("pageerror", trouble.append)
    try:
        page.set_content(html.decode() if isinstance(html, bytes) else html)
        yield page
        assert not trouble
    finally:
        page.close()


def overflows(page):
    """Whether the page scrolls sideways."""
    return page.evaluate("document.documentElement.scrollWidth > document.documentElement.clientWidth")
