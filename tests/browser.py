"""Open reports in Chromium as a desktop, a phone and a printer do, and say what is wrong.

    python -m tests.browser [--out FOLDER] [PAGE.html ...]

Without pages it writes those of four models. Screenshots and PDFs stay in the folder.
"""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import hcvopt

SCREENS = {"desktop": (1280, 900), "phone": (375, 740)}
A4_TEXT = 688, 1002  # In CSS pixels, within the page's margins.
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
SIR = {
    "horizon": 120,
    "states": {"S": 990, "I": 10},
    "controls": {"u": [0, 0.05]},
    "dynamics": {"S": "-0.3*S*I/1000 - u*S", "I": "0.3*S*I/1000 - 0.1*I"},
    "objective": {"running": "I + 40000*u^2"},
}
# Each is a fault, and an expression that finds it.
ALWAYS = {
    "the page scrolls sideways": "document.documentElement.scrollWidth > innerWidth",
    "an image is broken": "[...document.images].some(i => !i.naturalWidth || !i.alt)",
    "a figure is under half its size": "[...document.images].some(i => i.width < i.naturalWidth/2)",
    "a link leads nowhere": "[...document.links].some(a => !document.querySelector(a.hash))",
    "a section is empty": "[...document.querySelectorAll('section')].some(s => !s.children[1])",
}
ON_DESKTOP = {"the answer runs past the first screen": "answer.offsetHeight + 20 > innerHeight"}
ON_PAPER = {"a table is cut": "document.body.scrollWidth > innerWidth"}


def write_reports(folder):
    egypt = {"beta": (0.2, 0.5), "c_tc": (5000, 60000), "theta": (0.6, 0.9)}
    study = {"beta": (0.3, 0.42), "drug_cost": (4000, 8000), "cure": (0.9, 0.99)}
    cases = {
        "sir": {},
        "tresna": {},
        "abdullahi": {"draws": hcvopt.latin_hypercube(egypt, 300)},
        "elimination": {"draws": hcvopt.latin_hypercube(study, 100)},
    }
    for name, options in cases.items():
        problem = hcvopt.Problem(**SIR) if name == "sir" else hcvopt.load(name)
        hcvopt.report(problem, path := folder / f"{name}.html", overwrite=True, **options)
        yield path


def faults_of(browser, path, folder):
    page, address, noticed = browser.new_page(), path.resolve().as_uri(), []
    page.on("request", lambda r: r.url.startswith((address, "data:")) or noticed.append(r.url))
    page.on("console", lambda message: noticed.append(message.text))
    page.goto(address)
    for name, (width, height) in (SCREENS | {"A4": A4_TEXT}).items():
        page.set_viewport_size({"width": width, "height": height})
        page.emulate_media(media="print" if name == "A4" else "screen")
        checks = ALWAYS | {"desktop": ON_DESKTOP, "A4": ON_PAPER}.get(name, {})
        yield from (f"{name}: {fault}" for fault, test in checks.items() if page.evaluate(test))
        if name in SCREENS:
            page.screenshot(path=folder / f"{path.stem}-{name}.png", full_page=True)
    page.pdf(path=folder / f"{path.stem}.pdf", prefer_css_page_size=True)
    page.close()
    yield from (f"it asked for or reported {text}" for text in noticed)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    if not (chromium := os.environ.get("CHROMIUM") or shutil.which("chromium")):
        sys.exit("Chromium was not found. Install it, or give its path as CHROMIUM.")
    folder = arguments.out or Path(tempfile.mkdtemp(prefix="reports-"))
    folder.mkdir(parents=True, exist_ok=True)
    pages = arguments.pages or list(write_reports(folder))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        faults = [f"{p.name}, {fault}" for p in pages for fault in faults_of(browser, p, folder)]
    print(*faults, f"{len(faults)} faults in {len(pages)} pages. See {folder}.", sep="\n")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
