"""Escaping, so that a user's names stay text in HTML, Matplotlib, LaTeX and spreadsheets."""

import html
import re
import unicodedata
from numbers import Number

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺"
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉"
_TO_SUPERSCRIPT = str.maketrans("0123456789-+", _SUPERSCRIPTS)
_TO_BASELINE = str.maketrans(f"{_SUPERSCRIPTS}{_SUBSCRIPTS}", "0123456789−+0123456789")
# A spreadsheet runs a cell that starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@")

# What only the fonts of mathematics have. A Greek letter that looks like a Latin one has no macro.
_MATHEMATICS = {
    "<": "<", ">": ">", "|": "|", "‖": r"\|", "−": "-", "×": r"\times", "±": r"\pm", "∓": r"\mp",
    "·": r"\cdot", "⋅": r"\cdot", "÷": r"\div", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq",
    "≈": r"\approx", "∼": r"\sim", "≃": r"\simeq", "≡": r"\equiv", "∝": r"\propto", "≪": r"\ll",
    "≫": r"\gg", "∂": r"\partial", "∇": r"\nabla", "∆": r"\Delta", "√": r"\surd", "∞": r"\infty",
    "∫": r"\int", "∑": r"\sum", "∏": r"\prod", "∈": r"\in", "⊂": r"\subset", "⊗": r"\otimes",
    "⊥": r"\perp", "∥": r"\parallel", "→": r"\to", "←": r"\leftarrow", "↔": r"\leftrightarrow",
    "⇒": r"\Rightarrow", "⟨": r"\langle", "⟩": r"\rangle", "′": "{}'", "ℓ": r"\ell", "ℏ": r"\hbar",
    "α": r"\alpha", "β": r"\beta", "γ": r"\gamma", "δ": r"\delta", "ε": r"\epsilon", "ζ": r"\zeta",
    "η": r"\eta", "θ": r"\theta", "ι": r"\iota", "κ": r"\kappa", "λ": r"\lambda", "μ": r"\mu",
    "ν": r"\nu", "ξ": r"\xi", "π": r"\pi", "ρ": r"\rho", "σ": r"\sigma", "ς": r"\varsigma",
    "τ": r"\tau", "υ": r"\upsilon", "φ": r"\phi", "χ": r"\chi", "ψ": r"\psi", "ω": r"\omega",
    "Γ": r"\Gamma", "Δ": r"\Delta", "Θ": r"\Theta", "Λ": r"\Lambda", "Ξ": r"\Xi", "Π": r"\Pi",
    "Σ": r"\Sigma", "Υ": r"\Upsilon", "Φ": r"\Phi", "Ψ": r"\Psi", "Ω": r"\Omega",
}  # fmt: skip
_TO_LATEX = str.maketrans({
    "\n": " ", "\r": " ", "\t": " ",
    # LaTeX's own syntax.
    "&": r"\&", "%": r"\%", "$": r"\$", "#": r"\#", "_": r"\_", "{": r"\{", "}": r"\}",
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    # At the start of a row, these would be read as options of the \\ before it.
    "[": "{[}", "]": "{]}", "*": "{*}",
    # Signs and letters of text.
    "–": "--", "—": "---", "‐": "-", "‘": "`", "’": "'", "“": "``", "”": "''", "⁄": "/",
    "°": r"\textdegree{}", "‰": r"\textperthousand{}", "•": r"\textbullet{}", "§": r"\S{}",
    "†": r"\dag{}", "€": r"\texteuro{}", "£": r"\pounds{}", "©": r"\copyright{}", "ß": r"\ss{}",
    "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ø": r"\o{}", "Ø": r"\O{}",
    "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}", "½": r"\textonehalf{}", "¼": r"\textonequarter{}",
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    **{sign: f"${formula}$" for sign, formula in _MATHEMATICS.items()},
})  # fmt: skip
# Unicode's combining accents, and their macros.
_ACCENTS = {
    "\u0300": r"\`", "\u0301": r"\'", "\u0302": r"\^", "\u0303": r"\~", "\u0304": r"\=",
    "\u0306": r"\u", "\u0307": r"\.", "\u0308": r"\"", "\u030a": r"\r", "\u030b": r"\H",
    "\u030c": r"\v", "\u0327": r"\c",
}  # fmt: skip


def escape_html(text: object) -> str:
    """Return HTML that shows `text` as it is, even where MathJax runs."""
    markup = html.escape(str(text))
    # MathJax pairs delimiters within one text node only, so each gets a node of its own.
    markup = re.sub(r"[$\\]", r"<span>\g<0></span>", markup)
    # Unicode's own superscripts are too small to tell apart in a table.
    return re.sub(f"[{_SUPERSCRIPTS}]+", _html_superscript, markup)


def _html_superscript(digits: re.Match[str]) -> str:
    return f"<sup>{digits[0].translate(_TO_BASELINE)}</sup>"


def escape_label(text: object) -> str:
    """Return a Matplotlib label that shows `text` as it is, not as mathematics."""
    # Bytes that are not UTF-8, as in an old file's name, cannot be drawn and become "?".
    label = str(text).encode(errors="replace").decode().replace("$", r"\$")
    # A legend leaves out labels that start with an underscore.
    if label.startswith("_"):
        return f"\N{ZERO WIDTH SPACE}{label}"
    return label


def escape_latex(text: object) -> str:
    """Return LaTeX in ASCII that shows `text`, and that pdflatex takes without any package.

    A character that LaTeX's own fonts lack is shown by its code, as ``(U+4E2D)``.
    """
    latex = "".join(map(_decomposed, str(text))).translate(_TO_LATEX)
    latex = re.sub(f"([A-Za-z])([{''.join(_ACCENTS)}])", _accented_letter, latex)
    latex = re.sub(f"[{_SUPERSCRIPTS}]+", r"$^{\g<0>}$", latex)
    latex = re.sub(f"[{_SUBSCRIPTS}]+", r"$_{\g<0>}$", latex)
    latex = latex.replace(r"\beta${*}", r"\beta^*$")  # The true order, β*.
    latex = re.sub(r"\$(\\\w+)\$\u0302", r"$\\hat{\1}$", latex)  # An estimate, such as β̂.
    # Neighbouring formulas become one, unless that might give a symbol two superscripts.
    latex = re.sub(r"(?<![\\}*])\$\$|(?<=[}*])\$\$(?![_^])", "", latex)
    latex = latex.translate(_TO_BASELINE).replace("−", "-")
    return re.sub(r"[^ -~]", lambda unknown: f"(U+{ord(unknown[0]):04X})", latex)


def _decomposed(character: str) -> str:
    """Spell a character that has no LaTeX of its own by its parts: ℃ as ° and C, é as e and ´."""
    code = ord(character)
    if code in _TO_LATEX or code in _TO_BASELINE:
        return character
    return unicodedata.normalize("NFKD", character)


def _accented_letter(found: re.Match[str]) -> str:
    letter, accent = found.groups()
    return f"{_ACCENTS[accent]}{{{letter}}}"


def escape_csv(value: object) -> object:
    """Return `value`, with a leading apostrophe if a spreadsheet would run it as a formula."""
    if not isinstance(value, Number) and str(value).lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def typeset_number(text: str) -> str:
    """Rewrite a formatted number such as ``-1.31e-04`` as ``−1.31×10⁻⁴``."""
    text = re.sub(r"(?<=\d)e([+-]\d+)", _power_of_ten, text)
    return re.sub(r"^-", "−", text)


def _power_of_ten(exponent: re.Match[str]) -> str:
    digits = str(int(exponent[1]))  # Without a plus sign or leading zeros.
    return f"×10{digits.translate(_TO_SUPERSCRIPT)}"
