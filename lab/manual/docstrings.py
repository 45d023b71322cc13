"""Turns the NumPy conventions that Markdown does not know into ones that it does."""

import re
from typing import Any

import griffe

REFERENCES = re.compile(r"^References\n-+\n.*?(?=\n\n|\Z)", re.MULTILINE | re.DOTALL)
END_OF_A_REFERENCE = re.compile(r"(?<![A-Z])\.\n")  # a full stop, but not that of an initial
CHOICES = re.compile(r"^(\w+ : )\{(.*?)\}", re.MULTILINE)


class ForMarkdown(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.is_attribute and "property" not in obj.labels:
            obj.docstring = None  # inspection gave it the docstring of its type, such as bool's
        if obj.docstring:
            obj.docstring.value = as_markdown(obj.docstring.value)


def as_markdown(docstring: str) -> str:
    text = docstring.replace("::\n", ":\n")
    text = CHOICES.sub(r"\1one of \2", text)  # as a set, the choices would lose their quotes
    return REFERENCES.sub(lambda section: END_OF_A_REFERENCE.sub(".\n\n", section[0]), text)
