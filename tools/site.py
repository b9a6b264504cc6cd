"""Build the manual's site in site/: python -m tools.site

It fails on a broken link, and on a formula that KaTeX cannot typeset. Add `serve` for a live preview.
"""

import html
import re
import subprocess
import sys

from tools import katex

FORMULA = re.compile(r'class="arithmatex">(?:\\\()?(.*?)(?:\\\))?</(?:span|div)>', re.DOTALL)


def zensical(*arguments: str) -> None:
    if subprocess.run([sys.executable, "-m", "zensical", *arguments], cwd=katex.ROOT, check=False).returncode:
        raise SystemExit("Zensical failed.")


def build() -> None:
    zensical("build", "--clean", "--strict")
    pages = [page.read_text(encoding="utf-8") for page in (katex.ROOT / "site").rglob("*.html")]
    formulas = [html.unescape(formula) for page in pages for formula in FORMULA.findall(page)]
    if faults := katex.faults(formulas) if formulas else ["The site has no formulas."]:
        raise SystemExit("\n".join(faults))
    print(f"Built {len(pages)} pages with {len(formulas):,} formulas. To read them: python -m http.server -d site")


if __name__ == "__main__":
    katex.install()
    if sys.argv[1:] == ["serve"]:
        zensical("serve")
    else:
        build()
