"""Draw the manual's pictures: an image right after a Python block is that block's figure.

Run it with the pages to draw, or with no arguments for all of them.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\s*(?:!\[[^\]]*\]\((images/[^)]+)\))?", re.M | re.S)


def draw(page: Path) -> None:
    """Run a page's blocks up to its last picture, and save each picture."""
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    while blocks and not blocks[-1][1]:
        blocks.pop()
    namespace = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code, image in blocks:
            exec(compile(code, page, "exec"), namespace)
            if image and plt.get_fignums():
                plt.savefig(DOCS / image, dpi=120)
            plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
        draw(page)
