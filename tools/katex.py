"""KaTeX typesets the site's formulas. It is fetched with npm and served from the site, so that they show offline."""

import json
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]
VERSION = "0.19.1"
PACKAGE = ROOT / "build/node_modules/katex"
ASSETS = ROOT / "docs/assets/katex"
CHECK = """
const katex = require(process.argv[1]), faults = [];
for (const formula of JSON.parse(require("fs").readFileSync(0, "utf8"))) {
  try { katex.renderToString(formula, {displayMode: true, strict: "error"}); }
  catch (error) { faults.push(`${error.message} in: ${formula}`); }
}
console.log(JSON.stringify(faults));
"""


def is_installed() -> bool:
    manifest = PACKAGE / "package.json"
    return bool(shutil.which("node")) and manifest.exists() and json.loads(manifest.read_bytes())["version"] == VERSION


def install() -> None:
    """Put the script, its style and its fonts among the docs."""
    if not is_installed():
        if not (npm := shutil.which("npm")):
            raise SystemExit("The site needs Node.js and npm, to fetch KaTeX and to check the formulas.")
        options = ["--prefix", str(ROOT / "build"), "--no-save", "--ignore-scripts", "--loglevel=error"]
        subprocess.run([npm, "install", *options, f"katex@{VERSION}"], check=True)
    (ASSETS / "fonts").mkdir(parents=True, exist_ok=True)
    for name in ("dist/katex.min.js", "dist/katex.min.css", "LICENSE"):
        shutil.copy(PACKAGE / name, ASSETS)
    for font in PACKAGE.glob("dist/fonts/*.woff2"):
        shutil.copy(font, ASSETS / "fonts")


def faults(formulas: Sequence[str]) -> list[str]:
    """KaTeX's message for each formula that it cannot typeset."""
    command = ["node", "-e", CHECK, str(PACKAGE)]
    return json.loads(
        subprocess.run(command, input=json.dumps(formulas).encode(), capture_output=True, check=True).stdout
    )
