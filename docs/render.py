"""Run each guide's opening example, and put its output, picture and time in the page."""

import contextlib
import functools
import io
import re
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm

DOCS = Path(__file__).parent


def render(page):
    text, printed = page.read_text(encoding="utf-8"), io.StringIO()
    code = re.search(r"```python\n(.*?)```", text, re.S)[1]
    start = time.perf_counter()
    with contextlib.redirect_stdout(printed):
        exec(code, {})
    seconds = float(f"{time.perf_counter() - start:.1g}")
    plt.savefig(DOCS / "pictures" / f"{page.stem}.png", dpi=90, bbox_inches="tight")
    plt.close("all")
    output = f"```text\n{printed.getvalue().strip(chr(10))}\n```"
    text = re.sub(r"```text\n.*?```", lambda _: output, text, count=1, flags=re.S)
    text = re.sub(r"This takes about \d+ s", f"This takes about {seconds:.0f} s", text)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in ("sample", "sample_posterior_predictive"):
        setattr(pm, name, functools.partial(getattr(pm, name), progressbar=False))
    for page in sorted(DOCS.glob("*.md")):
        if f"](pictures/{page.stem}.png)" in page.read_text(encoding="utf-8"):
            render(page)
