"""Draw docs/images/report.png: parts of the report of the bundled hydrothermal case.

Needs playwright, and chromium on PATH.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import msplan as ms
from msplan.formats.model_source import build_model

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "report.png"
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
EXCERPT = """
    header, footer, h2, .decision, .note, .about, section > h3, figure { display: none; }
    figure:has([data-name="states: stored"], [data-name="values_by_level: stored[Central]"]) {
        display: block;
    }
    body { padding: 0 24px 12px; }
    h1 { margin-top: 22px; }
    .lead { max-width: none; font-size: 15px; }
    .cards { margin-bottom: 0; }
"""


def main() -> None:
    if (chromium := shutil.which("chromium")) is None:
        sys.exit("There is no chromium on PATH.")
    policy = ms.train(build_model("hydrothermal", {}))
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        simulation = ms.simulate(policy, paths=2000)
        report = ms.write_report(policy, Path(folder) / "report.html", simulation=simulation)
        browser = driver.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(viewport={"width": 1008, "height": 600})
        page.goto(report.as_uri())
        page.wait_for_selector("body[data-drawn]", timeout=120_000)
        page.add_style_tag(content=EXCERPT)
        page.screenshot(path=PICTURE, full_page=True)
    print(f"Wrote {PICTURE}.")


if __name__ == "__main__":
    main()
