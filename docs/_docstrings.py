"""Turn the doctests and cross-references of the docstrings into Markdown, and hide what is not promised."""

import json
import re
from pathlib import Path
from typing import Any

import griffe

TESTS = Path(__file__).parents[1] / "tests"
PROMISED = {".".join(name.split(".")[-2:]) for name in json.loads((TESTS / "public_api.json").read_text())}
INTERNAL = set((TESTS / "internal_names.txt").read_text().split())


class AsMarkdown(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            text = re.sub(r":(?:class|meth|func):`", "`", obj.docstring.value)
            obj.docstring.value = re.sub(r"^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.MULTILINE)

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        for name in INTERNAL & cls.members.keys():
            if f"{cls.name}.{name}" not in PROMISED:
                cls.del_member(name)
