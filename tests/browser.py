"""Pages in a real browser, which reaches no network."""

import html
import json
import re
import shutil
import subprocess

import pytest


def chromium(page, *flags):
    if (program := shutil.which("chromium")) is None:
        pytest.skip("chromium is not installed, so the page is not tested in a browser")
    usual = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    usual += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={page.parent / 'profile'}"]
    command = [program, *usual, *flags, page.as_uri()]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout


def seen(page, driver, width=1200):
    """The `driver` is added to the page, and leaves one <output> of JSON in the body."""
    driven = page.with_name("driven.html")
    before, _, after = page.read_text("utf-8").rpartition("</body>")
    driven.write_text(before + driver + after, "utf-8")
    shown = chromium(driven, f"--window-size={width},900", "--virtual-time-budget=600000", "--dump-dom")
    return json.loads(html.unescape(re.search("<body[^>]*><output>(.*)</output>", shown)[1]))
