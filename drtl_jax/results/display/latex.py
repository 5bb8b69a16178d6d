"""Any text as LaTeX that pdfLaTeX compiles without a package."""

import re
import unicodedata

_ASCII = {symbol: "\\" + symbol for symbol in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, a bare [ or * would be read as its option
    "*": "{*}",
}
# pylatexenc spells many characters with macros from packages. These are the ones that need none: Latin, Greek,
# punctuation, raised and lowered signs, currencies, and common mathematics.
_PLAIN = re.compile(
    "[\u00a1-\u0148\u014a-\u0192\u01cd-\u0233\u02b9-\u02dd\u0386-\u038f\u0391-\u03d1\u03d5\u03d6\u03f1\u03f5"
    "\u2010\u2012-\u2034\u2039-\u203b\u2044\u2070-\u209c"
    "฿₡₤₦₩₫€₱℃℉ℓ№™←↑→↓↔↕↖↗↘↙↦⇐⇑⇒⇓⇔∀∂∃∆∇∈∉∏∑−∓∕∗∘∙√∝∞∣∥∧∨∩∪∫∶∼≃≅≈≠≡≤≥≪≫⊂⊃⊆⊇⊕⊗⊥⋅⋯△▽○⟨⟩]"
)
_NEEDS_T1 = "«»ÐÞðþĄąĐđĘęĮįŊŋŲų˛‚„‹›"  # absent from LaTeX's default font encoding
_ALIKE = {"≦": "≤", "≧": "≥", "⩽": "≤", "⩾": "≥"} | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff", "")


def escaped(text: str) -> str:
    return "".join(_spelling(character) or _code_point(character) for character in unicodedata.normalize("NFC", text))


def unspelt(text: str) -> list[str]:
    """The characters that pdfLaTeX will show as code points."""
    return [character for character in dict.fromkeys(unicodedata.normalize("NFC", text)) if not _spelling(character)]


def _spelling(character: str) -> str | None:
    if character.isascii():
        return _ASCII.get(character, character) if character.isprintable() else None

    from pylatexenc.latexencode import get_builtin_uni2latex_dict

    macro = get_builtin_uni2latex_dict().get(ord(character))
    if macro and _PLAIN.match(character):
        return rf"{{\fontencoding{{T1}}\selectfont {macro}}}" if character in _NEEDS_T1 else f"{{{macro}}}"
    alike = _ALIKE.get(character, unicodedata.normalize("NFKC", character))
    if fraction := re.fullmatch("([0-9]+)⁄([0-9]+)", alike):  # set in line, 1⅓ would read as 11/3
        return rf"\ensuremath{{\frac{{{fraction[1]}}}{{{fraction[2]}}}}}"
    if alike != character and not unspelt(alike):
        return f"{{{escaped(alike)}}}"
    return None


def _code_point(character: str) -> str:
    code = f"{{[U+{ord(character):04X}]}}"
    # Only XeLaTeX and LuaLaTeX define \Umathcode, and they can set the character itself.
    return rf"{{\ifdefined\Umathcode {character}\else{code}\fi}}" if character.isprintable() else code
