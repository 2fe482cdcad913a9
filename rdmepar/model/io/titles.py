"""Read the unit in the title of a table's column."""

import re

from rdmepar import units
from rdmepar.errors import InputError, quote, warn
from rdmepar.units import Quantity

# Numbers with this unit are read as they are.
NO_UNIT = Quantity(1.0, None)
# These texts say that a column has no unit.
_PLAIN = ("", "-", "1", "a.u.", "au", "a.u", "arb.", "arb", "arb. units", "norm.", "norm", "normalised", "normalized")
# These spellings of units of time are replaced by ones that `units.parse` knows.
_SPELLINGS = {"secs": "s", "msec": "ms", "msecs": "ms", "usec": "us", "mins": "min", "hrs": "h", "millis": "ms"}
_SPELLINGS |= {"d": "day", "sekunden": "s", "minuten": "min", "stunden": "h", "heures": "h", "horas": "h"}
# These prefixes may be spelt out before M, as in "microM".
_PREFIXES = {"milli": "m", "micro": "u", "nano": "n", "pico": "p"}
# This matches a unit of potential, current or conductance that can be nothing else.
_ELECTRICAL_UNIT = r"\b(?:[mu]?V|[munp][AS]|(?:milli|micro|nano|pico)?(?:volt|amp|ampere)s?)\b"
# This matches other units, such as grams, which must not pass for labels.
_OTHER_UNIT = r"[kmunpf]?[VAgLlSKNJW]|[munp]F|(?i:[munp] ?M)|.C|\u00b0.*"
# This matches a ratio of fluorescence, such as "dF/F0" or "340/380".
_RATIO = r"(?i:[d\u0394]?[FR]/[FR]_?0?)|\d+/\d+"
# This matches a unit of time.
_TIME_UNIT = (
    r"(?i:[mun]?s|[mu]?secs?|(?:milli|micro|nano)?seconds?|millis|mins?|minutes?|h|hrs?|hours?|days?"
    r"|sekunden|minuten|stunden|heures|horas)"
)
# This matches the start of a unit of concentration, amount or rate.
_AMOUNT_UNIT = r"(?:[munpf]M|(?i:(?:milli|micro|nano|pico)?molar|per|[munp]?mol)|k?Hz)"
# This matches the title of a column of times.
_TIME_TITLE = rf"(?i:t|time|times|zeit|temps|tiempo|tempo|elapsed)(?![a-z])|{_TIME_UNIT}$"
# This matches text in round, square or curly brackets. Round ones may nest once.
_BRACKETS = re.compile(r"\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]|\{[^}]*\}")


def is_time(title: str) -> bool:
    return re.match(_TIME_TITLE, units.plain(title).strip()) is not None


def states_a_time_unit(title: str) -> bool:
    try:
        return unit_of(title, of_time=True).dimension == units.TIME
    except InputError:
        return False


def as_unit(text: str, of_time: bool) -> Quantity | None:
    """Return the unit that the text spells, or None if it is no unit that we know."""
    text = units.plain(text).strip()
    if text.lower() in _PLAIN:
        return NO_UNIT
    if of_time and re.fullmatch(_TIME_UNIT, text.rstrip(".")):
        text = text.rstrip(".").lower()
    if of_time and text == "d":
        text = _SPELLINGS[text]
    text = re.sub(r"[A-Za-z]{4,}|hrs", lambda word: _SPELLINGS.get(word[0].lower(), word[0].lower()), text)
    try:
        found = units.parse(text if text[0].isdigit() else f"1 {text}")
    except InputError:
        return None
    if found.dimension and found.dimension.is_electrical and not re.search(_ELECTRICAL_UNIT, text):
        return None  # "(F)" and "(A)" are more likely labels.
    return found if found.dimension else None


def unit_of(title: str, of_time: bool) -> Quantity:
    """Return the unit in a title such as "t (ms)", "Minutes", "Ca_uM" or "[Ca] in nM".

    What looks like a unit and is not known is refused.
    """
    title = re.sub(r"(milli|micro|nano|pico)M\b", lambda found: _PREFIXES[found[1]] + "M", units.plain(title).strip())
    if not _BRACKETS.fullmatch(title) or not (of_time or (len(title) > 3 and as_unit(title[1:-1], of_time))):
        title = re.sub(r"^\[[^\]]*\]", "level", title)  # a concentration, as in "[Ca] (uM)"
    stated = [found[0][1:-1] for found in _BRACKETS.finditer(title)]
    rest = _BRACKETS.sub(" ", title).strip()
    if not stated:
        stated = re.findall(r"(?: / | in |, )(.+)", rest)
    candidates = [as_unit(text, of_time) for text in stated]
    known = [unit for unit in candidates if unit is not None]
    if len(set(known) - {NO_UNIT}) > 1:
        raise InputError(f"the title {quote(title)} has more than one unit; keep one, as in 't (ms)'")
    if known:
        amount = re.search(r"[(\[]\s*((?:[2-9]|1[\d.])[\d.]*\s*[munp]M)\s*[)\]]", title)
        if amount and not of_time:
            warn(f"the values under {quote(title)} are multiplied by {amount[1]}; if that is a dose, take it out")
        return next(iter(set(known) - {NO_UNIT}), NO_UNIT)
    for text in stated:
        if of_time or _looks_like_a_unit(text.strip()):
            raise InputError(
                f"cannot read the unit {quote(text)} in the title {quote(title)}; write it like 'ms', 'uM' or "
                "'1/(M*s)', or take it out to read the numbers as they are"
            )
    return _unit_among_words(rest, of_time)


def _looks_like_a_unit(text: str) -> bool:
    """Return True for texts such as "mg" and "ng/ml". "ROI1", "ER" and "F/F0" are labels."""
    if re.fullmatch(_RATIO, text):
        return False
    return bool(re.fullmatch(_OTHER_UNIT, text) or re.search(r"[/%^]|(?i:mol|volt|amp|gram)|\b[munp]M\b", text))


def _unit_if_known(text: str, of_time: bool) -> Quantity:
    unit = as_unit(text, of_time)
    return NO_UNIT if unit is None else unit


def _unit_among_words(title: str, of_time: bool) -> Quantity:
    """Return the unit in a title that does not set it apart, such as "time_ms"."""
    if of_time:
        words = re.split(r"[^A-Za-z]+|(?<=[a-z]{2})(?=[A-Z])|(?i:(?<=^time)(?!s$))", title)
        found = [word for word in words if re.fullmatch(_TIME_UNIT, word) or (word == "d" and len(words) > 1)]
        if not found:
            return NO_UNIT
        return _unit_if_known(found[-1], of_time)
    words = re.sub(r"(?<!\d)\.|\.(?!\d)|[_,:]|-(?=[A-Za-z])", " ", title).split()
    for start, word in enumerate(words):
        follows_a_number = start > 0 and re.fullmatch(r"[\d.]+", words[start - 1]) and " " in title  # a dose
        if re.match(rf"(?:[^/]*/)??{_AMOUNT_UNIT}(?![A-Za-z])", word) and not follows_a_number:
            words[start] = word if re.match(_AMOUNT_UNIT, word) else re.sub(r"^[^/]*/", "", word)  # as in "Ca/uM"
            if unit := _unit_that_starts(words[start:], title):
                return unit
    last = words[-1] if len(words) > 1 else ""
    if rate := re.fullmatch(rf"1/({_TIME_UNIT})|({_TIME_UNIT})\^?-1", last):
        time_unit = rate[1] if rate[1] else rate[2]
        return _unit_if_known(f"1/{time_unit}", of_time)
    if joined := re.fullmatch(r".+[_/ ](ms|[un]s)|.+/\s*(min|h|M)", title):
        ending = joined[1] if joined[1] else joined[2]
        return _unit_if_known(ending, of_time)
    if re.fullmatch(r"min|h|M|[munp][mVAgLl]", last):
        warn(
            f"the values under {quote(title)} are read as they are; if {quote(last)} is their unit, put it in "
            "brackets, as in 'Ca (uM)'"
        )
    return NO_UNIT


def _unit_that_starts(words: list[str], title: str) -> Quantity | None:
    """Return the unit that the longest run of first words spells, or None if there is none."""
    if len(words) > 1 and words[0] != "per" and re.fullmatch(rf"{_TIME_UNIT}|[mund]?[lL]", words[1]):
        raise InputError(f"the title {quote(title)} does not say what divides what; write it like 'flux (uM/s)'")
    for end in range(len(words), 0, -1):
        unit = as_unit(" ".join(words[:end]), of_time=False)
        if unit is not None:
            return unit
    return None
