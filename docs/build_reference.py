"""Builds reference.md from the public docstrings."""

import dataclasses
import importlib
import inspect
import pathlib
import re
from collections.abc import Iterator
from typing import Any

MODULES = "jaxgauss", "jaxgauss.models", "jaxgauss.gauss", "jaxgauss.plot", "jaxgauss.diffrax"
TARGET = pathlib.Path(__file__).with_name("reference.md")


def _signature(item: Any) -> str:
    if inspect.isclass(item):
        takes_arguments = dataclasses.is_dataclass(item) and "Attributes:" not in (
            item.__doc__ or ""
        )
        if not takes_arguments:
            return ""
        item = item.__init__
    parameters = [p for p in inspect.signature(item).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def _markdown(item: Any) -> str:
    text = re.sub(
        r"^(Args|Attributes|Returns|Raises):$", r"\1:\n", inspect.getdoc(item) or "", flags=re.M
    )
    return re.sub(
        r"^ {8}(?=\S)", "  ", re.sub(r"^ {4}([\w*]+):", r"- `\1`:", text, flags=re.M), flags=re.M
    )


def _sections(module: Any) -> Iterator[str]:
    yield f"## {module.__name__}"
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            continue
        yield f"### `{name}{_signature(item)}`\n\n{_markdown(item)}"
        is_solver = (
            name.endswith("Solver")
            or ".solvers." in item.__module__
            or module.__name__.endswith("diffrax")
        )
        for attribute, member in (
            vars(item).items() if inspect.isclass(item) and not is_solver else ()
        ):
            function = (
                member.fget if isinstance(member, property) else getattr(item, attribute, None)
            )
            if not attribute.startswith("_") and inspect.isfunction(function) and function.__doc__:
                arguments = "" if isinstance(member, property) else _signature(function)
                yield f"**`.{attribute}{arguments}`** {_markdown(function)}"


def build() -> str:
    sections = [text for name in MODULES for text in _sections(importlib.import_module(name))]
    header = (
        "# Interface reference\n\nBuilt from the docstrings by `python docs/build_reference.py`."
    )
    return "\n\n".join([header, *sections]) + "\n"


if __name__ == "__main__":
    TARGET.write_text(build(), encoding="utf-8")
