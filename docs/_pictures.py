"""Draw docs/pictures/ again, by running the example that opens each page."""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import torch

DOCS = Path(__file__).resolve().parent

for page in sorted(DOCS.glob("*.md")):
    picture, text = f"{page.stem}.png", page.read_text()
    if f"(pictures/{picture})" in text and (page.stem in sys.argv or len(sys.argv) == 1):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            torch.manual_seed(0)
            exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0], {"__name__": "page"})
            shutil.copy(picture, DOCS / "pictures")
