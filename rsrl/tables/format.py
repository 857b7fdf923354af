"""What the user says about a file, and what the reader says back."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from rsrl.core.checks import InputError, check_choice, check_count

KINDS = ("prices", "returns", "percent-returns", "log-returns", "rewards", "losses")
OUTCOMES = ("rewards", "losses")  # in their own units, and in no need of an order
SEPARATORS = {"none": "\0", "tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}


@dataclass(frozen=True)
class Format:
    """Overrides of the reader's guesses, named as the flags of ``rsrl risk`` are."""

    columns: Sequence[str] = ()
    kind: str | None = None
    date_column: str | None = None
    date_order: str | None = None
    newest_first: bool = False
    decimal: str | None = None
    separator: str | None = None
    header: int | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.columns, str):
            object.__setattr__(self, "columns", [self.columns])
        if self.kind is not None:
            check_choice("--kind", self.kind, KINDS)
        if self.date_order is not None:
            check_choice("--date-order", self.date_order, ("dmy", "mdy", "ymd"))
        if self.header is not None:
            check_count("--header", self.header, 0)
        if self.decimal is not None:
            name = {".": "point", ",": "comma"}.get(self.decimal, self.decimal)
            check_choice("--decimal", name, ("point", "comma"))
            object.__setattr__(self, "decimal", name)
        if self.separator is not None:
            if len(self.separator) != 1:
                check_choice("--separator", self.separator, SEPARATORS)
                object.__setattr__(self, "separator", SEPARATORS[self.separator])
            if self.separator in '"\r\n':
                raise InputError(f"--separator cannot be {self.separator!r}; try comma or tab")


@dataclass
class Remarks:
    """Notes say what the reader did; warnings, where that may have changed the answer."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def quoted(text: str) -> str:
    """A user's text, short and safe enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[str], most: int = 8) -> str:
    """
    >>> listed(["a", "b", "c"], 2)
    'a, b and 1 more'
    """
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
