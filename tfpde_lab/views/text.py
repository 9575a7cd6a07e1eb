"""Escaping, so that a user's names stay text in HTML, Matplotlib, LaTeX and spreadsheets."""

import html
import re

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉"
_TO_SUPERSCRIPT = str.maketrans("0123456789-", _SUPERSCRIPTS)
_TO_BASELINE = str.maketrans(f"{_SUPERSCRIPTS}{_SUBSCRIPTS}", "0123456789−0123456789")
# A spreadsheet runs a cell that starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@")

_TO_LATEX = str.maketrans({
    "\n": " ",
    # LaTeX's own syntax.
    "&": r"\&", "%": r"\%", "$": r"\$", "#": r"\#", "_": r"\_", "{": r"\{", "}": r"\}",
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    # At the start of a row, these would be read as options of the \\ before it.
    "[": "{[}", "]": "{]}", "*": "{*}",
    # Signs and letters that only the fonts of mathematics have.
    "<": "$<$", ">": "$>$", "|": "$|$", "‖": r"$\|$", "−": "$-$", "×": r"$\times$", "±": r"$\pm$",
    "α": r"$\alpha$", "β": r"$\beta$", "γ": r"$\gamma$", "δ": r"$\delta$", "ε": r"$\epsilon$",
    "ζ": r"$\zeta$", "η": r"$\eta$", "θ": r"$\theta$", "ι": r"$\iota$", "κ": r"$\kappa$",
    "λ": r"$\lambda$", "μ": r"$\mu$", "ν": r"$\nu$", "ξ": r"$\xi$", "π": r"$\pi$",
    "ρ": r"$\rho$", "σ": r"$\sigma$", "τ": r"$\tau$", "υ": r"$\upsilon$", "φ": r"$\phi$",
    "χ": r"$\chi$", "ψ": r"$\psi$", "ω": r"$\omega$", "Δ": r"$\Delta$",
})  # fmt: skip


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
    label = str(text).replace("$", r"\$")
    # A legend leaves out labels that start with an underscore.
    if label.startswith("_"):
        return f"\N{ZERO WIDTH SPACE}{label}"
    return label


def escape_latex(text: object) -> str:
    """Return LaTeX that shows `text` as it is, with Greek letters, superscripts and subscripts."""
    latex = str(text).translate(_TO_LATEX)
    latex = re.sub(f"[{_SUPERSCRIPTS}]+", r"$^{\g<0>}$", latex)
    latex = re.sub(f"[{_SUBSCRIPTS}]+", r"$_{\g<0>}$", latex)
    latex = latex.replace(r"\beta${*}", r"\beta^*$")  # The true order, β*.
    latex = re.sub(r"(?<!\\)\$\$", "", latex)  # Joins neighbouring formulas into one.
    return latex.translate(_TO_BASELINE).replace("−", "-")


def escape_csv(value: object) -> object:
    """Return `value`, with a leading apostrophe if a spreadsheet would run it as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def typeset_number(text: str) -> str:
    """Rewrite a formatted number such as ``-1.31e-04`` as ``−1.31×10⁻⁴``."""
    text = re.sub(r"(?<=\d)e([+-]\d+)", _power_of_ten, text)
    return re.sub(r"^-", "−", text)


def _power_of_ten(exponent: re.Match[str]) -> str:
    digits = str(int(exponent[1]))  # Without a plus sign or leading zeros.
    return f"×10{digits.translate(_TO_SUPERSCRIPT)}"
