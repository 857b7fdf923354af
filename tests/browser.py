"""Opening a page in Chromium, offline, at a phone's width and at a desk's."""

import html
import json
import re
import shutil
import subprocess

import pytest

NAMES = ("chromium", "chromium-browser", "chrome", "google-chrome")
BROWSER = next(filter(None, map(shutil.which, NAMES)), None)
WIDTHS = (360, 1200)
# A window has a least width, so each page goes in frames.
PROBE = """<meta charset="utf-8"><pre></pre><script>
onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    title: page.title, scripts: page.scripts.length, text: page.body.innerText,
    opening: page.querySelector("p")?.innerText,
    spill: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    cut: [...page.querySelectorAll("div")].filter(x => x.scrollWidth > x.clientWidth + 1).length,
    pictures: [...page.images].map(image => image.naturalWidth > 0),
  })))</script>"""


def views(folder, *pages):
    """What each page shows at each width. ``cut`` counts the parts that scroll sideways."""
    if not BROWSER:
        pytest.skip("there is no Chromium to load the page in")
    frames = [
        f'<iframe width={x} srcdoc="{html.escape(p)}"></iframe>' for p in pages for x in WIDTHS
    ]
    (probe := folder / "probe.html").write_text(PROBE + "".join(frames), "utf-8")
    flags = "--headless --no-sandbox --disable-gpu --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update --disable-quic"
    offline = "--host-resolver-rules=MAP * ~NOTFOUND"
    command = [BROWSER, *flags.split(), offline, f"--user-data-dir={folder}/b", probe.as_uri()]
    loaded = subprocess.run(command, capture_output=True, timeout=600, check=True).stdout
    seen = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", loaded.decode(), re.S)[1]))
    assert len(seen) == len(frames)
    return seen
