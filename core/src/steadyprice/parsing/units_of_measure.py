"""Parsing units of measure such as `kW`, `MW/min`, `ct/kWh` and `% per hour`."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterator

from attrs import evolve, field, frozen

type Dimension = frozenset[tuple[str, int]]


@frozen
class UnitOfMeasure:
    """A unit of measure.

    Attributes:
        scale: The conversion factor to the base units: MW, h, hm³, degrees and currency units.
        dimension: The nonzero exponents of `power`, `time`, `volume`, `money`, `share`, `angle`,
            `event` and `period`.
        currency: The currency symbol or code, or an empty string.
        first_factor: The first factor of a compound unit, such as `ct` in `ct/kWh`.
        text: The text that it was parsed from.
    """

    scale: float
    dimension: Dimension
    currency: str = field(default="", eq=False)
    first_factor: UnitOfMeasure | None = field(default=None, eq=False)
    text: str = field(default="", eq=False)

    def get_exponent(self, base: str) -> int:
        """Return the exponent of the base dimension `base`."""
        return dict(self.dimension).get(base, 0)

    def multiply_by(self, other: UnitOfMeasure, exponent: int = 1) -> UnitOfMeasure:
        """Return `self · other ** exponent`."""
        bases = {base for base, _ in self.dimension | other.dimension}
        exponents = (
            (base, self.get_exponent(base) + exponent * other.get_exponent(base)) for base in bases
        )
        return evolve(
            self,
            scale=self.scale * other.scale**exponent,
            dimension=frozenset(pair for pair in exponents if pair[1]),
            currency=self.currency or other.currency,
        )


def _make_unit(scale: float, **exponents: int) -> UnitOfMeasure:
    return UnitOfMeasure(scale, frozenset(exponents.items()))


def _map_spellings(words: str, unit: UnitOfMeasure) -> dict[str, UnitOfMeasure]:
    return dict.fromkeys(words.split(), unit)


_CURRENCY_CODES = (
    "EUR USD GBP CHF JPY CNY RMB INR BRL CAD AUD NZD SGD HKD MXN CLP COP ARS ZAR KRW TRY "
    "SEK NOK DKK ISK PLN CZK HUF RON BGN UAH RUB ILS AED SAR PHP IDR THB MYR VND"
)
_CURRENCY_SYMBOLS = "€ £ $ US$ A$ AU$ C$ CA$ NZ$ R$ ¥ ₹ ₩ ₺ zł Kč kr"
_CURRENCIES = {name.casefold(): name for name in f"{_CURRENCY_CODES} {_CURRENCY_SYMBOLS}".split()}
_CURRENCIES |= {"euro": "EUR", "euros": "EUR", "dollar": "$", "dollars": "$", "money": ""}
_CODES_BY_SYMBOL = {
    "€": "EUR",
    "£": "GBP",
    "$": "USD CAD AUD NZD SGD HKD MXN CLP COP ARS",
    "US$": "USD",
    "A$": "AUD",
    "AU$": "AUD",
    "C$": "CAD",
    "CA$": "CAD",
    "NZ$": "NZD",
    "R$": "BRL",
    "¥": "JPY CNY",
    "RMB": "CNY",
    "₹": "INR",
    "₩": "KRW",
    "₺": "TRY",
    "zł": "PLN",
    "Kč": "CZK",
    "kr": "SEK NOK DKK ISK",
}

_MW_BY_PREFIX = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_UNIT_BY_SYMBOL = {
    **{
        prefix + word: evolve(_make_unit(scale, money=1), currency=currency)
        for prefix, scale in (("k", 1e3), ("m", 1e6), ("", 1.0))
        for word, currency in _CURRENCIES.items()
    },
    **_map_spellings("ct cent cents c ¢ øre öre", _make_unit(0.01, money=1)),
    **_map_spellings("p pence", evolve(_make_unit(0.01, money=1), currency="£")),
    **{
        f"{prefix}wh": _make_unit(scale, power=1, time=1) for prefix, scale in _MW_BY_PREFIX.items()
    },
    **{f"{prefix}w": _make_unit(scale, power=1) for prefix, scale in _MW_BY_PREFIX.items()},
    "eurocent": evolve(_make_unit(0.01, money=1), currency="€"),
    "mva": _make_unit(1.0, power=1),
    **_map_spellings("s sec second seconds", _make_unit(1 / 3600, time=1)),
    **_map_spellings("min mins minute minutes", _make_unit(1 / 60, time=1)),
    **_map_spellings("h hr hrs hour hours", _make_unit(1.0, time=1)),
    **_map_spellings("d day days", _make_unit(24.0, time=1)),
    **_map_spellings("period periods interval intervals step steps", _make_unit(1.0, period=1)),
    **_map_spellings("start startup stop shutdown", _make_unit(1.0, event=1)),
    **_map_spellings("% pct percent", _make_unit(0.01, share=1)),
    **_map_spellings("pu fraction", _make_unit(1.0, share=1)),
    **_map_spellings("hm3 mm3 mcm", _make_unit(1.0, volume=1)),
    **_map_spellings("deg degree degrees", _make_unit(1.0, angle=1)),
    **_map_spellings("rad radian radians", _make_unit(180 / math.pi, angle=1)),
    "m3": _make_unit(1e-6, volume=1),
    "km3": _make_unit(1e3, volume=1),
}
_UNSUPPORTED_UNITS = {"mmbtu", "btu", "mj", "gj", "therm", "ton", "tonne", "tco2", "kg"}
_UNSUPPORTED_UNITS |= {"cfs", "ohm", "mvar"}
_PHRASE_REPLACEMENTS = {
    r"per[ _]?cent\b": "%",
    r"per[ _]unit\b|p\.u\.?": "pu",
    r"start-up": "start",
    r"^°$": "deg",
    r"(?:ct?€|€[ -]?c(?:en)?t?)(?=\W|$)": "eurocent",
    r"\b([kmg])(?:ilo|ega|iga)watts?": r"\1w",
    r"w-?hours?": "wh",
    r"(?<=[wh])[ _]?el?\b": "",
}
_WORD = r"[^\W\d_]+\$|[km]?[$€£¥₹₩₺¢%]|[hkm]?m3|[^\W\d_]+"
_FACTOR = re.compile(
    rf"(?P<operator>[ _]*/[ _]*|[ _]+per[ _]+| ?[·⋅*×-] ?|[ _]+|)"
    rf"(?P<count>[1-9]\d{{0,6}})? ?(?P<word>{_WORD})(?P<square>\^?2)?"
)
_BRACKETED = re.compile(r"(.*?)\s*(?:\((?:in )?(.*)\)|\[(?:in )?(.*)\])", re.DOTALL)
_MAX_UNIT_LENGTH = 40
_MAX_SPELLED_UNIT_LENGTH = 100
"""The limit before `_PHRASE_REPLACEMENTS`. A row split at the wrong delimiter is far longer."""
_TITLE_WORD = re.compile(
    r"(?P<cue>\b(?:in|en|em|units?:)\s+(?:1[,.]?000\s?)?|[(\[]\s*)?(?P<count>\d[\d.,]*\s?)?"
    r"(?P<word>[^\s,;:()\[\]]+)",
    re.IGNORECASE,
)


@functools.lru_cache(maxsize=1024)
def parse_unit(text: str) -> UnitOfMeasure | None:
    """Return the unit that `text` denotes, or None. A space means division, as in `EUR MWh`."""
    if len(text.strip()) > _MAX_SPELLED_UNIT_LENGTH:
        return None
    normalized = unicodedata.normalize("NFKC", text).casefold().strip()
    for phrase, word in _PHRASE_REPLACEMENTS.items():
        normalized = re.sub(phrase, word, normalized)
    normalized = re.sub(r"[()\[\]]", "", normalized)
    factors = list(_FACTOR.finditer(normalized[:_MAX_UNIT_LENGTH]))
    if (
        not factors
        or "".join(factor[0] for factor in factors) != normalized
        or factors[0]["operator"]
    ):
        return None
    product = _make_unit(1.0)
    first_factor = None
    sign = 1
    for factor in factors:
        if (symbol := _UNIT_BY_SYMBOL.get(factor["word"])) is None:
            return None
        if factor["operator"] and not re.search("[·⋅*×-]", factor["operator"]):
            sign = -1
        symbol = evolve(symbol, scale=symbol.scale * int(factor["count"] or 1))
        product = product.multiply_by(symbol, sign * (2 if factor["square"] else 1))
        first_factor = first_factor or symbol
    return evolve(
        product, first_factor=first_factor if len(factors) > 1 else None, text=text.strip()
    )


def looks_like_unit(text: str) -> bool:
    """Return whether `text` is probably a unit, even an unsupported one such as `€/GJ`."""
    words = set(re.findall(_WORD, unicodedata.normalize("NFKC", text).casefold()))
    recognized_units = {
        _UNIT_BY_SYMBOL[word]
        for word in words & _UNIT_BY_SYMBOL.keys()
        if len(word) > 1 or word in "$€£%"
    }
    is_distinctive = any(
        unit.get_exponent(base) for unit in recognized_units for base in ("power", "money", "share")
    )
    return not text[:1].isdigit() and (is_distinctive or not words.isdisjoint(_UNSUPPORTED_UNITS))


def find_units_in_title(title: str) -> Iterator[str]:
    """Yield the units that a title such as `Costs in ct/kWh` may declare.

    The unit of a quantity such as `500 kW` is not a declaration.
    """
    for match in _TITLE_WORD.finditer(re.sub(r"\s*/\s*|\s+per\s+", "/", title[:500])):
        word = match["word"].rstrip(".")
        cue = match["cue"] or ""
        if match["count"]:
            continue
        if "000" in cue:
            word = f"1000 {word}"
        if (unit := parse_unit(word)) is None:
            if looks_like_unit(word) and parse_unit(word.partition("/")[0]):
                yield word
            continue
        # A single letter may be a zone, and KW abbreviates the German for calendar week.
        is_symbol = len(word) > 1 or word in "%$€£"
        following_text = match.string[match.end() :]
        is_week = word == "KW" and re.match(r"\s*\d", following_text)
        # Time units also occur as ordinary words, as in "(day ahead)" and "in period 1".
        is_time = unit.dimension in ({("time", 1)}, {("period", 1)})
        is_prose = is_time and word == match["word"] and re.match(r"\s+(?!and\b)\w", following_text)
        if is_symbol and not (is_week or is_prose) and (cue or unit.get_exponent("power")):
            yield word


def split_bracketed_suffix(heading: str) -> tuple[str, str]:
    """Split a heading such as `wind (kW)` into its name and its bracketed suffix, if any."""
    match = _BRACKETED.fullmatch(heading) if len(heading) < 200 else None
    return (match[1], (match[2] or match[3] or "").strip()) if match else (heading, "")


def split_custom_heading(heading: str) -> tuple[str, str]:
    """Split a user-defined heading into name and unit. `Zone (W)` and `FRR (15 min)` have none."""
    name, text = split_bracketed_suffix(heading)
    is_unit = parse_unit(text) and len(text) > 1 and not text[0].isdigit()
    return (name, text) if name and (is_unit or looks_like_unit(text)) else (heading, "")


def iter_unit_suffixes(heading: str) -> Iterator[tuple[str, str]]:
    """Yield each (name, unit) split of `max_output_kw`, `ramp in MW/min`, `load / GW` and so on."""
    for separator in re.finditer(r"[ _]+in[ _]+|[ _]*[/,][ _]*|[ _]+", heading[:200]):
        if parse_unit(heading[separator.end() :]):
            yield heading[: separator.start()], heading[separator.end() :]


def is_same_currency(first: str, second: str) -> bool:
    """Return whether two symbols or codes can denote the same currency, as `$` and `CAD` can."""
    canonical = (_CURRENCIES.get(currency.casefold(), currency) for currency in (first, second))
    first_codes, second_codes = (
        set(_CODES_BY_SYMBOL.get(currency, currency).split()) for currency in canonical
    )
    return not first_codes.isdisjoint(second_codes)


def round_conversion_error(value: float) -> float:
    """Round to 15 significant digits, so that 57% of 100 MW is exactly 57 MW."""
    return float(f"{value:.15g}")
