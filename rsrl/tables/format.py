"""What the user says about a file, and what the reader says back."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from rsrl.core.checks import InputError, check_choice, check_count

OUTCOMES = ("rewards", "losses", "levels")  # in their own units, and in no need of an order
KINDS = ("prices", "returns", "percent-returns", "log-returns", *OUTCOMES)
SEPARATORS = {"none": "\0", "tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_CHOICES = {"kind": KINDS, "date_order": ("dmy", "mdy", "ymd"), "decimal": ("point", "comma")}


@dataclass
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
        self.columns = [self.columns] if isinstance(self.columns, str) else self.columns
        self.decimal = {".": "point", ",": "comma"}.get(str(self.decimal), self.decimal)
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                check_choice(f"--{name.replace('_', '-')}", value, choices)
        if self.header is not None:
            check_count("--header", self.header, 0)
        if (mark := self.separator) is not None and (len(mark) != 1 or mark in '"\r\n'):
            check_choice("--separator", mark, SEPARATORS)
            self.separator = SEPARATORS[mark]

    def refuse(self, why: str, *names: str) -> None:
        """Raise if one of these was given."""
        for name in names:
            if getattr(self, name) not in (None, False):
                raise InputError(f"--{name.replace('_', '-')} {why}; leave it out")


@dataclass
class Remarks:
    """Notes say what the reader did; warnings, where that may have changed the answer."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def quoted(text: str) -> str:
    """A user's text, short and safe enough for a message."""
    return repr(text if len(text := text.strip()) <= 60 else text[:57] + "...")


def listed(names: Sequence[str], most: int = 8) -> str:
    """As in ``a, b and 3 more``."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
