"""Symbols spelt in ASCII, for a console that cannot show them."""

import re
import unicodedata

_WORDS = {
    **{"µ": "u", "°": " deg", "±": "+/-", "×": "x", "·": "*", "∗": "*", "÷": "/", "⁄": "/"},
    **{"−": "-", "–": "-", "—": "-", "′": "'", "‘": "'", "’": "'", "“": '"', "”": '"'},
    **{"≤": "<=", "≥": ">=", "≈": "~", "≠": "!=", "→": "->", "⟨": "<", "⟩": ">"},
    **{"√": "sqrt ", "∞": "inf", "∫": "integral ", "∑": "sum ", "∏": "product ", "∂": "d"},
    **{"⊗": "(x)"},
    **{"⊥": "_perp", "∥": "_par", "λ": "lambda", "Λ": "Lambda", "ß": "ss", "ø": "o", "Ø": "O"},
}
_RAISED = re.compile("[⁰¹²³⁴-ⁿᵀ]+")
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def spell(text: str) -> str:
    """Such as "um^2" for µm², "Delta" for Δ and "e" for é. What has no spelling becomes "?"."""
    return "".join(map(_spell_character, _RAISED.sub(r"^\g<0>", text)))


def _spell_character(character: str) -> str:
    if character.isascii():
        return character
    if character in _WORDS:
        return _WORDS[character]
    if unicodedata.combining(character):
        return ""
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
    parts = unicodedata.normalize("NFKD", character)
    return "?" if parts == character else spell(parts)
