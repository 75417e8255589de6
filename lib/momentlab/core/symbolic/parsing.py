"""Parses the text that users write: a formula, or a transition such as 'S + I -> 2 I @ beta * S * I'.

`expression` turns a formula into SymPy, and `read_transition` splits a transition at its arrow and at its '@'. Both use
`Parser`, which knows arithmetic and nothing else. No text is ever run as code.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NoReturn

import sympy as sp

from momentlab import limits
from momentlab.errors import ModelError, unknown

from .conditions import COMPARISONS, switches

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = rf"[^\W\d{SUPERSCRIPTS}][^\W{SUPERSCRIPTS}]*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
TOKEN = re.compile(rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<raised>[{SUPERSCRIPTS}]+)|(?P<sign>\*\*|[<>=!]=|\S)")
SIGNS = {"**": "^", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
FUNCTIONS = {
    "exp": sp.exp,
    "log": sp.log,
    "ln": sp.log,
    "sqrt": sp.sqrt,
    "sin": sp.sin,
    "cos": sp.cos,
    "min": sp.Min,
    "max": sp.Max,
}
TWO_WAY = re.compile("<-+>|<=>|↔|⇌|⇄|⟷")
ONE_WAY = re.compile("-+>|→|⟶|=>|➔|\uf0e0")  # the last two are what word processors make of -->
EMPTY_SIDES = ("", "0", "∅", "Ø", "ø")

# What word processors and PDF files put in place of a hyphen, and zero-width characters.
PASTED_CHARACTERS = str.maketrans(
    dict.fromkeys("‐‑‒–—―−﹣－", "-") | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff", " ")
)

LARGEST_ROOT = 1000  # SymPy factors a number to take an exact root of it, so higher roots are taken in floats
LARGEST_EXP = 1e5  # the argument of exp, beyond which a tower of them has too many digits to evaluate
LARGEST_DECIMAL_EXPONENT = 300  # about the largest that a float can hold


def plain(name: object) -> str:
    """A name as Python spells it in a keyword argument: R₀ is R0, and the micro sign is μ."""
    return unicodedata.normalize("NFKC", str(name)).strip()


def error_at(text: str, position: int, message: str) -> ModelError:
    """An error that shows the text with a mark under one place, and names a character that is easily misread."""
    character = text[position : position + 1]
    if not character.isascii() and not character.isalnum():
        message += f" The character {character} is a {unicodedata.name(character, 'special mark').lower()}."
    first = max(0, position - 70)
    shown = re.sub(r"\s", " ", text[first : position + 70])
    return ModelError(f"{message}\n    {shown}\n    {' ' * (position - first)}^")


def error_at_name(transitions: Iterable[str], name: str, message: str) -> ModelError:
    """An error that marks the first use of a name in the rates."""
    for text in transitions:
        for token in tokens(text, text.index("@")):
            if plain(token.text) == name:
                return error_at(text, token.position, message)
    return ModelError(message)


def build(function: type, *arguments: sp.Expr) -> sp.Expr:
    """`function(*arguments)`. Raises an error if that has no real value, or has numbers too large for SymPy."""
    if function is sp.Pow and arguments[1].is_number:
        base, exponent = arguments
        if not exponent.is_finite or abs(exponent) > limits.EXPONENT:
            raise ModelError(f"An exponent may be at most {limits.EXPONENT} in size.")
        if exponent.is_Rational and exponent.q > LARGEST_ROOT:
            arguments = (base, exponent.evalf(60))
    if function is sp.exp and arguments[0].is_number and abs(arguments[0]) > LARGEST_EXP:
        raise ModelError("The argument of exp is too large.")
    value = function(*arguments)
    if value.has(sp.zoo, sp.nan) or (value.is_number and value.is_real is False):
        raise ModelError("This divides by zero, or takes a root or logarithm that has no real value.")
    if function is sp.Pow:
        for number in value.atoms(sp.Rational):
            if max(abs(number.p), number.q).bit_length() > limits.NUMBER_BITS:
                raise ModelError("This power makes a number that is too large.")
    return value


def substitute(expression: sp.Expr, values: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """Put values into an expression, under the same limits as the parser."""
    if not expression.args:
        return values.get(expression, expression)
    if expression.is_Mul and any(substitute(switch, values) == 0 for switch in switches(expression)):
        return sp.S.Zero  # a false comparison switches off the factors beside it, even if they have no value
    parts = [substitute(part, values) for part in expression.args]
    if isinstance(expression, sp.Min | sp.Max) and not all(part.is_number for part in parts):
        return expression.func(*parts, evaluate=False)  # SymPy would spend milliseconds on comparing the arguments
    return build(expression.func, *parts)


@dataclass(frozen=True)
class Token:
    kind: str  # number, name, raised, sign or end
    text: str
    position: int


def tokens(text: str, start: int = 0) -> list[Token]:
    found = []
    for match in TOKEN.finditer(text.translate(PASTED_CHARACTERS), start):
        found.append(Token(str(match.lastgroup), SIGNS.get(match[0], match[0]), match.start()))
    return [*found, Token("end", "", len(text.rstrip()))]


class Parser:
    """Recursive descent, with a method for each level of precedence, the loosest first."""

    def __init__(self, text: str, start: int = 0) -> None:
        if len(text) > limits.TEXT_LENGTH:
            raise ModelError(f"{text[:40]!r}... is longer than the limit of {limits.TEXT_LENGTH} characters.")
        self.text = text
        self.rest = tokens(text, start)[::-1]
        self.depth = 0
        # `and` and `or` are plain names, except in a text that has comparisons for them to join.
        self.keywords = ("and", "or") if any(token.text in COMPARISONS for token in self.rest) else ()

    @property
    def next(self) -> Token:
        return self.rest[-1]

    def take(self, *signs: str) -> Token | None:
        return self.rest.pop() if self.next.text in signs else None

    def fail(self, message: str, token: Token | None = None) -> NoReturn:
        raise error_at(self.text, (token or self.next).position, message)

    def finish(self) -> None:
        if self.next.kind != "end":
            self.fail("Expected an operator (+ - * / ^) here.")

    def apply(self, token: Token, function: type, *arguments: sp.Expr) -> sp.Expr:
        try:
            return build(function, *arguments)
        except ModelError as error:
            self.fail(str(error), token)

    def disjunction(self) -> sp.Expr:
        options = [self.conjunction()]
        while self.keywords and self.take("or"):
            options.append(self.conjunction())
        return sp.Max(*options) if len(options) > 1 else options[0]

    def conjunction(self) -> sp.Expr:
        value = self.comparison()
        while self.keywords and self.take("and"):
            value *= self.comparison()
        return value

    def comparison(self) -> sp.Expr:
        """A chain such as 2 <= t < 3 means that each link holds."""
        left = self.sum()
        links = []
        while sign := self.take(*COMPARISONS):
            right = self.sum()
            links.append(COMPARISONS[sign.text](left, right))
            left = right
        return sp.Mul(*links) if links else left

    def sum(self) -> sp.Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            term = self.product()
            terms.append(term if sign.text == "+" else -term)
        if self.next.text == "=":
            self.fail("To test for equality, write ==.")
        return sp.Add(*terms)

    def product(self) -> sp.Expr:
        factors = [self.signed(allows_implicit_product=True)]
        while sign := self.take("*", "/"):
            if sign.text == "*":
                factors.append(self.signed(allows_implicit_product=True))
            else:
                factors.append(self.apply(sign, sp.Pow, self.signed(allows_implicit_product=False), -sp.S.One))
        return sp.Mul(*factors)

    def signed(self, allows_implicit_product: bool) -> sp.Expr:
        """`allows_implicit_product` allows 2X for 2*X; after / or ^ that could be read in two ways."""
        self.depth += 1
        if self.depth > limits.NESTING:
            self.fail(f"An expression may be nested at most {limits.NESTING} deep.")
        if self.take("+"):
            value = self.signed(allows_implicit_product)
        elif self.take("-"):
            value = -self.signed(allows_implicit_product)
        else:
            value = self.power(allows_implicit_product)
        self.depth -= 1
        return value

    def power(self, allows_implicit_product: bool) -> sp.Expr:
        is_number = self.next.kind == "number"
        base = self.atom()
        if sign := self.take("^"):
            return self.apply(sign, sp.Pow, base, self.signed(allows_implicit_product=False))
        if self.next.kind == "raised":
            raised = self.rest.pop()
            return self.apply(raised, sp.Pow, base, sp.Integer(plain(raised.text)))
        if allows_implicit_product and is_number and self.next.kind == "name" and self.next.text not in self.keywords:
            return base * self.signed(allows_implicit_product=False)
        return base

    def atom(self) -> sp.Expr:
        if opening := self.take("("):
            value = self.disjunction()
            self.close(opening)
            return value
        if self.next.kind not in ("number", "name"):
            self.fail("Expected a number, a name or '(' here.")
        token = self.rest.pop()
        if token.kind == "number":
            decade = token.text.lower().partition("e")[2]
            if decade and abs(int(decade)) > LARGEST_DECIMAL_EXPONENT:
                self.fail("This number is out of range.", token)
            return sp.Rational(token.text)
        if opening := self.take("("):
            return self.call(token, opening)
        return sp.Symbol(plain(token.text))

    def call(self, name: Token, opening: Token) -> sp.Expr:
        if name.text not in FUNCTIONS:
            self.fail(f"{unknown('function', name.text, FUNCTIONS)} For a product, write '*'.", name)
        arguments = [self.disjunction()]
        while name.text in ("min", "max") and self.take(","):
            arguments.append(self.disjunction())
        value = self.apply(name, FUNCTIONS[name.text], *arguments)
        self.close(opening)
        return value

    def close(self, opening: Token) -> None:
        if self.next.kind == "end":
            self.fail("This bracket is never closed.", opening)
        if not self.take(")"):
            self.fail("Expected an operator or ')' here.")


def expression(text: str) -> sp.Expr:
    """The arithmetic in a text. Every name is a plain symbol, and every number is exact."""
    parser = Parser(text)
    value = parser.disjunction()
    parser.finish()
    return value


@dataclass(frozen=True)
class Transition:
    """One direction of a reaction.

    `reactants` and `products` have the stoichiometric coefficient of each species, and `rate` is the propensity.
    """

    text: str
    reactants: dict[str, int]
    products: dict[str, int]
    rate: sp.Expr

    def change(self, species: str) -> int:
        """The net stoichiometry of a species: by how much the jump changes its count."""
        return self.products.get(species, 0) - self.reactants.get(species, 0)


def read_transition(text: str) -> list[Transition]:
    """The transition in a text, or the two of a reversible step."""
    head, at, _ = text.translate(PASTED_CHARACTERS).partition("@")
    two_way = TWO_WAY.search(head)
    arrow = two_way or ONE_WAY.search(head)
    if not arrow:
        raise error_at(text, 0, "A transition needs an arrow, as in 'X -> 2 X @ b * X'.")
    if not at:
        raise error_at(text, len(text), "A transition needs '@' and then its rate, as in 'X -> 0 @ d * X'.")
    left = _side(text, 0, arrow.start())
    right = _side(text, arrow.end(), len(head))
    parser = Parser(text, len(head) + 1)
    forward = _rate(parser)
    if not two_way:
        parser.finish()
        return [Transition(text, left, right, forward)]

    comma = parser.take(",")
    if not comma:
        parser.finish()
        raise error_at(text, arrow.start(), "A reversible step needs two rates, as in 'A <-> B @ k1 * A, k2 * B'.")
    backward = _rate(parser)
    parser.finish()
    left_text = head[: arrow.start()].strip()
    right_text = head[arrow.end() :].strip()
    forward_text = text[len(head) + 1 : comma.position].strip()
    backward_text = text[comma.position + 1 :].strip()
    if re.fullmatch(r"(.*[^\w.])?[0-9]+,[0-9].*", text[len(head) + 1 :]) and text[comma.position + 1].isdigit():
        raise error_at(text, comma.position, "This comma may be a decimal mark. If it parts the rates, add a space.")
    return [
        Transition(f"{left_text} -> {right_text} @ {forward_text}", left, right, forward),
        Transition(f"{right_text} -> {left_text} @ {backward_text}", right, left, backward),
    ]


def _rate(parser: Parser) -> sp.Expr:
    rate = parser.sum()
    if parser.next.text in COMPARISONS:  # 2 * t > 3 would be 1 or 0, which is seldom what is meant
        parser.fail("In a rate, put a comparison in brackets, as in 'k * X * (t > 3)'.")
    return rate


def _side(text: str, start: int, end: int) -> dict[str, int]:
    """The stoichiometric coefficients of the species in text[start:end]."""
    counts: dict[str, int] = {}
    side = text.translate(PASTED_CHARACTERS)[start:end]
    if side.strip() in EMPTY_SIDES:
        return counts
    for term in side.split("+"):
        match = re.fullmatch(rf"\s*(?:([0-9]{{1,9}})\s*\*?\s*)?({NAME})\s*", term)
        if not match:
            place = start + len(term) - len(term.lstrip())
            raise error_at(text, place, "Expected a species here, as in 'X' or '2 X', or 0 for nothing.")
        name = plain(match[2])
        counts[name] = counts.get(name, 0) + int(match[1] or 1)
        start += len(term) + 1
    return counts
