"""The checks of a template's text, for tags that may be the deck's own syntax, and unknown names.

What cannot have been meant raises a `TemplateFaultError`. What may have been is a `Doubt`.
"""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from blscore._internal import suggestion

from .template_syntax import (
    BRACES,
    Delimiters,
    Doubt,
    Tag,
    TemplateFaultError,
    UnclosedTagError,
    block_delimiters,
    find_tags,
    jinja_source,
    new_environment,
    quoted,
    syntax_tree,
)

FORMAT_HINT = 'A format is written as {{ "%.3f" | format(x) }}'
_OTHER_DELIMITERS = [("<<", ">>"), ("[[", "]]"), ("@<", ">@"), ("@@<", ">@@")]
_INCLUDE = re.compile(r"""include\w*\s*["<]""")
_BRACKETED_NEGATIVE_BASE = re.compile(r"\(\s*-([^()]|\([^()]*\))*\)\s*\*\*")
# After such text, "{{-" either has no space to remove, or joins the value to another number.
_BEFORE_A_MINUS = re.compile(r"([^\s}\ufeff]|\d[ \t]+)\Z")
_NEARBY = 80  # characters beside a tag that a check looks at


class ParsedTemplate:
    """A template's tags and Jinja's tree of it. A fault of syntax is raised on construction."""

    def __init__(self, text: str, delimiters: Delimiters) -> None:
        import jinja2

        self.text = text
        self.delimiters = delimiters
        self._environment = new_environment(text)
        try:
            self.tags = find_tags(text, delimiters)
        except UnclosedTagError as error:
            advice = self._syntax_advice(error.start)
            raise TemplateFaultError(error.line, f"{error}. {advice}") from None
        self._trees: dict[str, Any] = {}  # of each distinct placeholder by itself
        for tag in self._of_kind("placeholder"):
            if tag.body not in self._trees:
                self._trees[tag.body] = self._placeholder_tree(tag)
        try:
            self.tree = syntax_tree(text, self.tags, self._environment)
        except jinja2.TemplateSyntaxError as error:
            cause = str(error.message).rstrip(".")
            line = max(tag.line for tag in self.tags if tag.line <= error.lineno)
            raise TemplateFaultError(line, f"{cause}. {self._way_out()}") from None

    def checked_names(self, inputs: Sequence[str], others: Collection[str]) -> set[str]:
        """Return the names that are used of `inputs` and `others`, and refuse any other name."""
        import jinja2.meta
        from jinja2 import nodes

        if node := self.tree.find((nodes.Include, nodes.Import, nodes.FromImport, nodes.Extends)):
            cause = "a template cannot include another file; paste that file's text here"
            raise TemplateFaultError(node.lineno, cause)
        uses = list(self.tree.find_all(nodes.Name))
        # Jinja lists none of its own functions, such as "range", whether or not one is an input.
        functions = self._environment.globals.keys() - {n.name for n in uses if n.ctx != "load"}
        as_function = {id(node.node) for node in self.tree.find_all((nodes.Call, nodes.Assign))}
        named = {n.name for n in uses if n.name in functions and id(n) not in as_function}
        named |= {n.name for n in uses if n.name in self._environment.globals} & set(inputs)
        named |= jinja2.meta.find_undeclared_variables(self.tree)
        unknown = named - {*inputs, *others}
        if unknown:
            use = next(use for use in uses if use.name in unknown)
            cause = f"{use.name!r} is not an input; {suggestion(use.name, inputs)}"
            raise TemplateFaultError(None, f"{cause} (line {use.lineno}). {self._way_out()}")
        return named

    def doubts(self) -> Iterator[Doubt]:
        """Yield a doubt about each tag that may be the deck's own text, or may lose a sign."""
        for tag in self._of_kind("comment"):
            yield from self._comment_doubts(tag)
        for tag in self._of_kind("placeholder"):
            yield from self._sign_doubts(tag)
            yield from self._constant_doubts(tag)
            yield from self._power_doubts(tag)

    def _of_kind(self, kind: str) -> list[Tag]:
        return [tag for tag in self.tags if tag.kind == kind]

    def _placeholder_tree(self, tag: Tag) -> Any:
        import jinja2

        try:
            return self._environment.parse(jinja_source(tag))
        except jinja2.TemplateSyntaxError as error:
            advice = self._syntax_advice(tag.start)
            if "':'" in str(error) and not tag.body.startswith("{"):
                advice = in_delimiters(FORMAT_HINT, self.delimiters)
            cause = f"{self._quoted(tag)} is not a valid placeholder: {error.message}"
            raise TemplateFaultError(tag.line, f"{cause}. {advice}") from None

    def _comment_doubts(self, tag: Tag) -> Iterator[Doubt]:
        body = tag.body.strip("#")
        starts_with_word = bool(body) and not body[0].isspace()
        follows_hash = self._before(tag).endswith("#")  # as in OpenFOAM's #{#include ... #}
        # If the "{" is the deck's, the text up to some "#}" seldom has its braces in pairs.
        has_odd_brace = body.count("{") != body.count("}") or body.find("}") < body.find("{")
        if not (starts_with_word or follows_hash or has_odd_brace):
            return
        effect = f"{self._quoted(tag)} opens a comment, so the text up to #}} is left out"
        advice = f"{self._way_out()}. A comment is written as {{# text #}}, with any braces paired"
        if starts_with_word and (follows_hash or "#{" in body or _INCLUDE.match(body)):
            raise TemplateFaultError(tag.line, f"{effect}. {advice}")
        yield Doubt("doubtful_comment", tag.line, f"{effect}. {advice}")

    def _sign_doubts(self, tag: Tag) -> Iterator[Doubt]:
        sign = tag.left_sign
        touches_value = not tag.body[0].isspace()
        is_lone_minus = sign == "-" and not tag.right_sign
        is_odd_control = is_lone_minus and _BEFORE_A_MINUS.search(self._before(tag))
        if not (sign and touches_value) and not is_odd_control:
            return
        value = tag.body.strip()
        signed = f"-{value}" if sign == "-" else f'"%+.17g" | format({value})'
        message = (
            f"{self._quoted(tag)} is filled without its sign, since Jinja reads {{{{{sign} as "
            f"white-space control. For the sign, write {{{{ {signed} }}}}"
        )
        if touches_value:
            message += f"; for white-space control, write {{{{{sign} {value} }}}}"
        yield Doubt("lost_sign", tag.line, message)

    def _constant_doubts(self, tag: Tag) -> Iterator[Doubt]:
        from jinja2 import nodes

        tree = self._trees[tag.body]
        if tree.find(nodes.Name):
            return
        expression = tree.body[0].nodes[0]
        if isinstance(expression, nodes.Const) and self._is_escape(expression.value):
            return
        effect = "uses no input, but is read as a placeholder and loses its delimiters"
        if self.delimiters == BRACES and self._before(tag).endswith("$"):  # OpenFOAM's expression
            written = quoted(self.text, tag.start - 1, tag.end)
            raise TemplateFaultError(tag.line, f"{written} {effect}. {self._way_out()}")
        message = f"{self._quoted(tag)} {effect}. {self._syntax_advice(tag.start)}"
        if isinstance(expression, nodes.Tuple) and not tag.body.lstrip().startswith("("):
            raise TemplateFaultError(tag.line, message)
        yield Doubt("constant_placeholder", tag.line, message)

    def _is_escape(self, value: Any) -> bool:
        """Say whether a constant is a way to write a delimiter or white space, as {{ "{{" }} is."""
        if not isinstance(value, str):
            return False
        return not value.strip() or any(c in value for c in "".join(self.delimiters))

    def _power_doubts(self, tag: Tag) -> Iterator[Doubt]:
        from jinja2 import nodes

        if "**" not in tag.body or _BRACKETED_NEGATIVE_BASE.search(tag.body):
            return
        powers = self._trees[tag.body].find_all(nodes.Pow)
        if any(isinstance(power.left, nodes.Neg) for power in powers):
            cause = f"in {self._quoted(tag)}, Jinja reads -a**b as (-a)**b"
            yield Doubt("negative_base", tag.line, f"{cause}. Write -(a**b) or (-a)**b")

    def _syntax_advice(self, start: int) -> str:
        """Say how to write a tag that is not one, with the deck's own line where that is simple."""
        rest = self.text[start : start + _NEARBY]
        if self.delimiters != BRACES or self.text.endswith("$", 0, start):
            return self._way_out()
        if rest.startswith("{{{"):
            n_outer = len(rest) - len(rest.lstrip("{")) - 2
            spaced = "{ " * n_outer + rest[n_outer:]
        elif re.match(r"\{\{[^{}]*(,[^{}]*\}|\}\s*,)", rest):
            spaced = "{ " + rest[1:]
        else:
            return self._way_out()
        example = quoted(spaced, 0, len(spaced))
        return f"Put a space after the deck's own brace, as in {example}. {self._way_out()}"

    def _way_out(self) -> str:
        """Say how the deck's own syntax is kept, with delimiters that this deck does not hold."""
        opening, closing = block_delimiters(self.delimiters)
        raw = f"put that text between {opening} raw {closing} and {opening} endraw {closing}"
        for pair in _OTHER_DELIMITERS:
            if pair[0] not in self.text:
                other = f"set delimiters = {json.dumps(pair)} and write {pair[0]}name{pair[1]}"
                return f"To keep the deck's own text, {other} for each value, or {raw}"
        return f"To keep the deck's own text, set other delimiters, or {raw}"

    def _before(self, tag: Tag) -> str:
        return self.text[max(tag.start - _NEARBY, 0) : tag.start]

    def _quoted(self, tag: Tag) -> str:
        return quoted(self.text, tag.start, tag.end)


def unseen_placeholders(text: str, delimiters: Delimiters, unused: set[str]) -> Iterator[Doubt]:
    """Yield a doubt if what looks like a placeholder of an `unused` input will stay as it is."""
    if "\0" in text:
        cause = "the file seems to be in UTF-32, or in UTF-16 with no byte order mark"
        unseen = unused - {name for _, name in _names_between(text, delimiters, unused)}
        for line, name in _names_between(text.replace("\0", ""), delimiters, unseen):
            message = f"{name} is not filled: {cause}. Save it as UTF-8"
            yield Doubt("unseen_placeholder", line, message)
    if delimiters != BRACES:
        for line, name in _names_between(text, BRACES, unused):
            advice = f"With these delimiters, write {delimiters[0]}{name}{delimiters[1]}"
            yield Doubt("unseen_placeholder", line, f"{{{{ {name} }}}} is not filled. {advice}")


def _names_between(text: str, delimiters: Delimiters, names: set[str]) -> Iterator[tuple[int, str]]:
    """Yield each of `names` that stands alone between the delimiters, with its line."""
    opening, closing = map(re.escape, delimiters)
    pattern = re.compile(rf"{opening} *(\w+) *{closing}")
    for line, content in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        yield from ((line, name) for name in pattern.findall(content) if name in names)


def in_delimiters(example: str, delimiters: Delimiters) -> str:
    """Rewrite an example of a placeholder in the user's delimiters."""
    return re.sub(r"\{\{|\}\}", lambda found: delimiters[found[0] == "}}"], example)
