"""The public names and signatures stay as `public_api.json` records them, or grow.

After adding to them, run `python -m tests.test_public_api`, which refuses to record a break.
"""

import enum
import inspect
import json
import typing
from pathlib import Path

import pytest

import torchsparse_bayes as tsb

RECORD = Path(__file__).with_name("public_api.json")
RECORDED = json.loads(RECORD.read_text())
# Attributes of public classes that the library's files share, but that are not promised to users.
INTERNAL = set(Path(__file__).with_name("internal_names.txt").read_text().split())
ROOMS = ("extend", "metrics", "operators", "penalties", "priors", "states", "spectral", "plot", "lightning", "sklearn")


def signature(function, bases=()):
    """Each parameter as "name" or "name=default", after a "*" if it is keyword-only."""
    words, defaults = [], {}
    for base in reversed(bases):
        defaults |= getattr(base.__init__, "__kwdefaults__", None) or {}
    for name, parameter in inspect.signature(function).parameters.items():
        if typing.get_origin(parameter.annotation) is typing.Unpack:
            keys = typing.get_args(parameter.annotation)[0].__annotations__
            words += [f"*{key}={defaults.get(key)!r}" for key in keys]
        elif parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            words.append("**" if parameter.kind == parameter.VAR_KEYWORD else "*")
        elif name != "self" and not name.startswith("_"):
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            words.append("*" * (parameter.kind == parameter.KEYWORD_ONLY) + name + default)
    return "; ".join(words)


def public_api():
    """Every public name, with its signature if it is called and else None."""
    found = {}
    values = {name: getattr(tsb, name) for name in tsb.__all__ if name not in ROOMS}
    values |= {f"{r}.{name}": getattr(getattr(tsb, r), name) for r in ROOMS for name in getattr(tsb, r).__all__}
    values |= {"<net>": type(tsb.Lasso(1).unroll(1)), "<bound>": type(tsb.Lasso(1).bind([[1]]))}
    for name, value in values.items():
        if not inspect.isclass(value):
            found[name] = signature(value) if callable(value) else None
        elif issubclass(value, enum.Enum):
            found |= {f"{name}.{member.name}={member.value}": None for member in value}
        else:
            found[name] = None if name.startswith("<") else signature(value.__init__, value.__mro__)
            ours = [base for base in value.__mro__ if base.__module__.startswith(tsb.__name__)]
            public = [base for base in ours[1:] if base in values.values() and base is not tsb.extend.Part]
            # What a public base offers is recorded there, and under the subclass only the base's name.
            inherited = {key for base in public for key in dir(base)}
            found |= {f"{name}({base.__name__})": None for base in public}
            for key in {key for base in ours for key in vars(base) if not key.startswith("_")} - inherited:
                if key.endswith("_request"):  # scikit-learn writes these
                    continue
                if key in INTERNAL and f"{name}.{key}" not in RECORDED:
                    continue
                member = getattr(value, key)
                found[f"{name}.{key}"] = signature(member) if inspect.isroutine(member) and callable(member) else None
    return dict(sorted(found.items()))


def keeps(old, new):
    """Whether every call of the signature ``old`` means the same under ``new``."""
    if old is None or new is None:
        return old == new
    old, new = ([word for word in words.split("; ") if word] for words in (old, new))
    positional = [word for word in old if not word.startswith("*")]

    def same(before, after):
        name, _, default = before.partition("=")
        return after.partition("=")[0].lstrip("*") == name.lstrip("*") and (
            not default or after.partition("=")[2] == default
        )

    return (
        all(i < len(new) and same(word, new[i]) and new[i][0] != "*" for i, word in enumerate(positional))
        and all(any(same(word, other) for other in new) for word in old)
        and all("=" in word or not word.strip("*") or any(same(other, word) for other in old) for word in new)
    )


def breaks(old, new):
    return [name for name, words in old.items() if name not in new or not keeps(words, new[name])]


def test_the_record_holds_and_is_complete():
    recorded, present = json.loads(RECORD.read_text()), public_api()
    assert breaks(recorded, present) == []
    assert recorded == present, "the interface has grown: run `python -m tests.test_public_api`"


@pytest.mark.parametrize("new", ["b=1; a; *c=2", "a; b=3; *c=2", "a; b=1", "a; *b=1; *c=2", "a; b=1; *c=2; *d"])
def test_a_break_is_noticed(new):
    assert keeps("a; b=1; *c=2", "a=0; b=1; e=0; *c=2; *d=0")
    assert not keeps("a; b=1; *c=2", new)


if __name__ == "__main__":
    present = public_api()
    if broken := breaks(json.loads(RECORD.read_text()), present):
        raise SystemExit(f"These names are gone or changed, which breaks users' programs: {broken}")
    RECORD.write_text(json.dumps(present, indent=0) + "\n")
