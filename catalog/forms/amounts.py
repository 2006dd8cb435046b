"""Form fields for numbers and amounts as people type them.

An amount is typed and shown in major units, and is cleaned to minor units: "1,049.50" in USD becomes 104950.
"""

import re
from decimal import Decimal
from typing import Any

from django import forms
from django.core.exceptions import ValidationError

from catalog.currencies import currency_choices, decimals, major_text, money, to_minor
from catalog.numbers import EXACT, decimal_text

_NUMBER = re.compile(r"-?(([1-9]\d{0,2}(,\d{3})+|\d+)(\.\d+)?|\.\d+)", re.ASCII).fullmatch
MAX_NUMBER_LENGTH = 48


def parse_number(text: str) -> Decimal:
    """Parses a number such as "1,234.5".

    A comma may only group thousands. A decimal comma, as in "1,5", is therefore refused instead of misread.
    """
    if len(text) > MAX_NUMBER_LENGTH or not _NUMBER(text):
        raise ValidationError(
            f"“{text[:MAX_NUMBER_LENGTH]}” is not a number. Write it like 1,234.5, with a point."
        )
    return Decimal(text.replace(",", ""))


def parse_rate(text: str, currency: str) -> Decimal:
    """Parses a price in major units, with an optional currency code or symbol, and returns minor units.

    A rate may be finer than the minor unit: "$0.025" gives 2.5 cents.
    """
    symbol = money(0, currency).rstrip("0. ")
    return to_minor(parse_number(text.removeprefix(currency).removeprefix(symbol).strip()), currency)


def parse_amount(text: str, currency: str) -> int:
    """Parses an amount in major units, and returns a whole number of minor units."""
    minor = parse_rate(text, currency)
    # Extra decimals are refused even if they are zeros, because someone who types "1.500" for euros means
    # 1,500 and not 1.50. The ending ".00" is accepted even in a currency that has no decimals.
    if len(text.partition(".")[2]) > decimals(currency) and not text.endswith(".00"):
        raise ValidationError(
            f"“{text}” has too many decimals: {currency} has {decimals(currency) or 'none'}."
        )
    return int(minor)


class UnitInput(forms.TextInput):
    """A text input that shows a currency or another unit beside it."""

    template_name = "parts/affixed.html"
    unit = ""

    def get_context(self, name: str, value: Any, attrs: dict[str, Any] | None) -> dict[str, Any]:
        return super().get_context(name, value, {**(attrs or {}), "inputmode": "decimal"}) | {
            "unit": self.unit
        }


class NumberField(forms.Field):
    """A decimal number, with commas between the thousands. Subclasses override `read` and `write`."""

    widget = UnitInput

    def __init__(self, **kwargs: Any) -> None:
        kwargs.pop("min_value", None)  # The business action checks the minimum.
        super().__init__(**kwargs)

    def read(self, text: str) -> Any:
        """Converts the typed text, which is never empty, to the cleaned value."""
        return parse_number(text)

    def write(self, number: Decimal | int) -> str:
        """Converts a stored value to the text that the input shows."""
        return decimal_text(number, grouped=True)

    def to_python(self, value: Any) -> Any:
        text = (self.prepare_value(value) or "").strip()
        return self.read(text) if text else None

    def prepare_value(self, value: Any) -> Any:
        return self.write(value) if isinstance(value, Decimal | int) else value


class CountField(NumberField):
    def read(self, text: str) -> int:
        if "." in text:
            raise ValidationError("Enter a whole number.")
        return int(parse_number(text))


class PercentField(NumberField):
    """A percentage from 0 to 100, which is cleaned to a fraction: "19" gives 0.19.

    A value between 0 and 1 needs its percent sign, because "0.19" is probably a mistake for 19%.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.widget.unit = "%"

    def read(self, text: str) -> Decimal:
        percent = parse_number(text.removesuffix("%").strip())
        if 0 < percent < 1 and not text.endswith("%"):
            raise ValidationError(
                f"Write {decimal_text(percent * 100)} for {decimal_text(percent * 100)}%, or {text}% if you mean that."
            )
        if not 0 <= percent <= 100:
            raise ValidationError("Enter a percentage from 0 to 100.")
        return Decimal(decimal_text(percent.scaleb(-2, EXACT)))

    def write(self, number: Decimal | int) -> str:
        percent = number * 100
        if 0 < percent < 1:
            return f"{decimal_text(percent)}%"  # `read` would refuse it without the sign.
        return decimal_text(percent)


class CurrencyAwareField(forms.Field):
    """The base of the fields that contain money. `set_form_currency` sets their `currency`."""

    currency = "USD"


class MoneyField(NumberField, CurrencyAwareField):
    """An amount, which is cleaned to a whole number of minor units."""

    def read(self, text: str) -> Any:
        return parse_amount(text, self.currency)

    def write(self, number: Decimal | int) -> str:
        return major_text(number, self.currency, grouped=True)


class RateField(MoneyField):
    """A unit price, which is cleaned to minor units and may include a fraction of one."""

    def read(self, text: str) -> Decimal:
        return parse_rate(text, self.currency)


class UnitTextarea(forms.Textarea):
    """A three-line text area that shows a currency beside it."""

    template_name = "parts/affixed.html"
    unit = ""

    def get_context(self, name: str, value: Any, attrs: dict[str, Any] | None) -> dict[str, Any]:
        return super().get_context(name, value, {**(attrs or {}), "rows": 3}) | {"unit": self.unit}


class AmountsField(CurrencyAwareField):
    """A list of amounts, one on each line.

    Commas cannot separate the amounts, because a comma also groups thousands within an amount.
    """

    widget = UnitTextarea

    def to_python(self, value: Any) -> list[int]:
        lines = [line.strip() for line in (self.prepare_value(value) or "").splitlines()]
        if any(re.search(r"\d[,;]? +\S|;", line) for line in lines):
            raise ValidationError("Put each amount on a line of its own.")
        return [parse_amount(line, self.currency) for line in lines if line]

    def prepare_value(self, value: Any) -> Any:
        if isinstance(value, list):
            return "\n".join(major_text(amount, self.currency, grouped=True) for amount in value)
        return value


class CurrencyField(forms.ChoiceField):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(choices=currency_choices, **kwargs)

    def to_python(self, value: Any) -> str:
        return str(super().to_python(value)).upper()


def set_form_currency(form: forms.BaseForm, currency: str) -> None:
    """Sets the currency that every money field of the form is parsed and shown in."""
    for field in form.fields.values():
        if isinstance(field, CurrencyAwareField):
            field.currency = field.widget.unit = currency
