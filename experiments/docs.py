"""Run the manual's Python blocks, redraw their figures, and rewrite the output shown after them."""

import contextlib
import io
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<shown>.*?)```\n)?", re.DOTALL)


def run_page(page: Path, folder: Path) -> str:
    """Run a page's blocks in order, in `folder`; return the page with the output that they gave."""
    namespace: dict[str, object] = {"__name__": "page"}

    def run(match: re.Match[str]) -> str:
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(match["code"], str(page), "exec"), namespace)
        shown = "".join(line.rstrip() + "\n" for line in output.getvalue().splitlines())
        return f"```python\n{match['code']}```\n" + (f"\n```text\n{shown}```\n" if shown else "")

    return BLOCK.sub(run, page.read_text())


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(run_page(page, ROOT / "figures"))
