"""Telling which cells of a table are the same answer typed in another way, and which are none."""

import math
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

#: The words that ``pandas.read_csv`` takes for a missing cell, and that could be answers.
READ_AS_MISSING = frozenset({"none", "na", "n/a", "<na>", "#n/a", "null", "nan"})
#: A value in more than this share of the cells is too common to be presumed a code for no answer.
COMMON = 0.1


def plain(value: Any) -> Any:
    """Return a value as a user would type it."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def meaning(value: Any) -> Hashable:
    """Return what is left of a value without its case and spare spaces: a number, or else text."""
    if not isinstance(value, str):
        return plain(value)
    text = " ".join(unicodedata.normalize("NFKC", value).casefold().split())
    if text in ("true", "false"):
        return text == "true"
    try:
        number = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return text
    return plain(number) if math.isfinite(number) else text


def is_blank(value: Any) -> bool:
    """Say whether a cell holds only spaces, a lone mark such as SAS's dot, or a word like NA."""
    text = meaning(value)
    is_mark = text in ("", ".", "-", "?", "\N{EN DASH}", "\N{EM DASH}")
    return is_mark or (text in READ_AS_MISSING and text != "none")


def causes(pairs: Iterable[tuple[Any, Any]]) -> str:
    """Say how some cells differ from the answers that they spell."""
    found = {}
    for cell, answer in list(pairs)[::-1]:  # The first of each kind is the one that stays.
        if not isinstance(cell, str):
            found["text"] = f"{cell!r} is a number, and the answer {answer!r} is text. "
        elif isinstance(answer, str):
            found["case"] = f"{cell!r} differs from {answer!r} only in case or spaces. "
        else:
            found["number"] = (
                f"Cells such as {cell!r} are numbers held as text, as read_csv leaves a whole "
                "column that has one blank or word in it, and pd.to_numeric converts them. "
            )
    return "".join(found.values())


def why_text(cells: Iterable[Any]) -> str:
    """Say why cells that should be numbers are text, where a saved table has a usual reason."""
    texts = list(dict.fromkeys(cell for cell in cells if isinstance(cell, str)))
    words = [text for text in texts if isinstance(meaning(text), str)]
    if cause := unsplit(words) or commas(words):
        return cause
    numbers = [(text, meaning(text)) for text in texts if not isinstance(meaning(text), str)]
    others = f"The cells that are no numbers hold {words[:8]}. " if numbers and words else ""
    return causes(numbers[:1]) + others


def commas(cells: list[Any]) -> str:
    """Say so if a cell is text only because it is a number with a comma in it."""
    for cell in cells:
        if "," in str(cell) and not isinstance(meaning(str(cell).replace(",", "")), str):
            return (
                f"{cell!r} is a number with a comma, held as text. Give read_csv decimal=',' or "
                "thousands=',', whichever is meant. "
            )
    return ""


def unsplit(cells: list[Any]) -> str:
    """Say so if every cell is a whole line of a file that was read with another separator."""
    for mark in ";\t|":
        if cells and all(isinstance(cell, str) and mark in cell for cell in cells):
            return f"If {mark!r} separates the file's columns, give read_csv sep={mark!r}. "
    return ""
