"""Nothing public may disappear. Run this file as a script to record additions."""

import enum
import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest

from ppd_torch.cli._arguments import build_parsers

RECORD = Path(__file__).parents[1] / "fixtures" / "public-surface.json"
MODULES = ["", ".functions", ".operators", ".datasets", ".nn", ".nn.interop"]


def exported():
    for suffix in MODULES:
        module = import_module(f"ppd_torch{suffix}")
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def parameters(function):
    """Each as `name=default`, after its position if it has one."""
    described = []
    for index, p in enumerate(inspect.signature(function).parameters.values()):
        place = f"{index}: " if p.kind is p.POSITIONAL_OR_KEYWORD else ""
        described.append(place + p.name + ("" if p.default is p.empty else f"={p.default!r}"))
    return described


def members(cls):
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("ppd_torch"):
            names = {*vars(base), *vars(base).get("__annotations__", ())} - {"extra_repr"}
            yield from sorted(name for name in names if not name.startswith("_"))


def surface():
    found = {}
    for name, thing in exported():
        if isinstance(thing, enum.EnumMeta):
            found[name] = [f"{member.name}={member.value}" for member in thing]
            continue
        is_class = inspect.isclass(thing)
        found[name] = parameters(thing.__init__ if is_class else thing)
        for member in members(thing) if is_class else ():
            value = getattr(thing, member, None)
            found[f"{name}.{member}"] = parameters(value) if inspect.isroutine(value) else []
    for command, parser in build_parsers()[1].items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar]:
                found[f"ppd-torch {command} {flag}"] = sorted(map(str, action.choices or ()))
    return found


def differences(old, new):
    """What `old` has and `new` lacks. A required parameter may gain a default."""
    gone = [name for name in old if name not in new]
    kept = {name: {*new[name], *(p.partition("=")[0] for p in new[name])} for name in new}
    return gone + [
        f"{name}({p})" for name in old if name in new for p in old[name] if p not in kept[name]
    ]


def test_no_public_signature_or_flag_has_changed():
    recorded, current = json.loads(RECORD.read_text(encoding="utf-8")), surface()
    assert differences(recorded, current) == [], "this would break programs that users have written"
    assert differences(current, recorded) == [], "record what is new by running this file"


@pytest.mark.parametrize("suffix", MODULES)
def test_every_public_name_has_a_docstring_of_its_own(suffix):
    module = import_module(f"ppd_torch{suffix}")
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


if __name__ == "__main__":
    current = surface()
    if RECORD.exists() and (lost := differences(json.loads(RECORD.read_text()), current)):
        raise SystemExit(f"not recorded, because these are gone: {lost}")
    lines = [f"{json.dumps(name)}: {json.dumps(current[name])}" for name in sorted(current)]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
