"""Escaping, so that a user's names stay text wherever they are shown."""

import html
import re
import unicodedata

_RAISED, _LOWERED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "₀₁₂₃₄₅₆₇₈₉"
_LEVEL = str.maketrans(_RAISED + _LOWERED, "0123456789−0123456789")
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"${character}$" for character in "<>|"},
    **{character: f"{{{character}}}" for character in "[]*"},  # else options of a row's \\
    **{
        unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}"): f"$\\{name}$"
        for name in re.findall(
            r"\w+",
            "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
            "sigma tau upsilon phi chi psi omega",
        )
    },
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "\n": " ",
    "−": "$-$",
    "×": r"$\times$",
    "±": r"$\pm$",
    "‖": r"$\|$",
    "Δ": r"$\Delta$",
}


def escape_html(text: object) -> str:
    """Return HTML that shows `text` as it is, even where MathJax runs."""
    # MathJax pairs delimiters within one text node only, so each gets a node of its own.
    markup = re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(str(text)))
    # Unicode's own raised digits are too small to tell apart in a table.
    return re.sub(f"[{_RAISED}]+", lambda run: f"<sup>{run[0].translate(_LEVEL)}</sup>", markup)


def escape_label(text: object) -> str:
    """Return a Matplotlib label that shows `text` as it is, not as mathematics."""
    label = str(text).replace("$", r"\$")
    # A legend leaves out labels that start with an underscore.
    return "\N{ZERO WIDTH SPACE}" + label if label.startswith("_") else label


def escape_latex(text: object) -> str:
    """Return LaTeX that shows `text` as it is, Greek letters and raised digits included."""
    latex = "".join(_LATEX.get(character, character) for character in str(text))
    latex = re.sub(f"[{_RAISED}]+", r"$^{\g<0>}$", latex)
    latex = re.sub(f"[{_LOWERED}]+", r"$_{\g<0>}$", latex)
    latex = re.sub(r"(?<!\\)\$\$", "", latex.replace("\\beta${*}", "\\beta^*$"))
    return latex.translate(_LEVEL).replace("−", "-")


def escape_csv(value: object) -> object:
    """Return `value`, with a leading apostrophe if a spreadsheet would run it as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value


def typeset_exponents(text: str) -> str:
    """Rewrite formatted numbers such as ``1.31e-04`` as ``1.31×10⁻⁴``."""
    raised = str.maketrans("0123456789-", _RAISED)
    text = re.sub(r"(?<=\d)e([+-]\d+)", lambda e: "×10" + str(int(e[1])).translate(raised), text)
    return re.sub(r"^-", "−", text)
