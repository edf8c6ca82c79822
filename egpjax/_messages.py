"""Messages that hold the options they name as data, so that the command can spell them as flags."""

import json
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self


class Option(NamedTuple):
    """A keyword argument, with the value to give it unless that is for the user to choose."""

    name: str
    value: object = ...

    def __str__(self) -> str:
        if isinstance(self.value, str):
            return f"{self.name}={json.dumps(self.value, ensure_ascii=False)}"
        return f"{self.name}={'' if self.value is ... else self.value}"


class Message(str):
    """Text joined from strings, options and other messages.

    It is an ordinary string, in which an option reads as a keyword argument in Python. `parts`
    keeps the options as data, for `spelled`.
    """

    parts: tuple[str | Option, ...]

    def __new__(cls, *parts: str | Option) -> Self:
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.parts


def joined(separator: str, texts: Iterable[str]) -> Message:
    """`separator.join(texts)`, but the options in any of the texts stay data."""
    return Message(*[part for text in texts for part in (separator, text)][1:])


def message_of(problem: BaseException | str) -> str:
    """The text of an error or a warning. A `Message` stays one, and so keeps its options."""
    if isinstance(problem, str):
        return problem
    return (
        problem.args[0] if problem.args and isinstance(problem.args[0], Message) else str(problem)
    )


def spelled(text: str | Option, spell: Callable[[Option], str]) -> str:
    """The text with each option as `spell` writes it."""
    if isinstance(text, Option):
        return spell(text)
    return (
        "".join(spelled(part, spell) for part in text.parts) if isinstance(text, Message) else text
    )
