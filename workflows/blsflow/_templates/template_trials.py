"""Test fillings of a template before any run, which show what its placeholders really give."""

import numbers
import re
import string
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from blscore._internal import Floats, Labels, point_by_name

from .template_syntax import Doubt, Tag, TemplateFaultError, new_environment, syntax_tree

_STAND_IN = 1.5  # for every number, if the inputs' ranges are unknown
_N_ORDINARY = 40  # points that are tried besides the extreme ones
# These bound the time that all test fillings of one template take, to a few seconds.
_MAX_VALUES = 200_000
_MAX_CHARACTERS = 500_000_000
_PERCENT_FIELD = re.compile(
    r"%(?:\((?P<key>[^)]*)\))?(?P<spec>[-+ #0]*(?P<width>\*|\d*)(?:\.(?:\*|\d*))?[hlL]?.)", re.S
)
_BRACE_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")

Field = tuple[str, int, Any, str]  # one conversion of a format: its spelling, width, value and text


def trial_values(
    inputs: Sequence[str], labels: Mapping[str, Labels], used: set[str], points: Floats | None
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Return values that have each label of the `used` inputs, and values from all over `points`.

    The latter start with the points at which an input is least, greatest, or nearest to 0.
    """
    first = dict.fromkeys(inputs, _STAND_IN)
    spread = []
    if points is not None:
        first = point_by_name(inputs, labels, points[0])
        columns = points[:, [name in used for name in inputs]]
        sizes = np.where(columns == 0, np.inf, np.abs(columns))
        extremes = [*columns.argmin(axis=0), *columns.argmax(axis=0), *sizes.argmin(axis=0)]
        ordinary = np.linspace(0, len(points) - 1, _N_ORDINARY).astype(int)
        rows = dict.fromkeys([*extremes, *ordinary])
        spread = [point_by_name(inputs, labels, points[row]) for row in rows]
    used_labels = {name: choices for name, choices in labels.items() if name in used}
    by_label = [
        first | {name: choices[k % len(choices)] for name, choices in used_labels.items()}
        for k in range(max(map(len, used_labels.values()), default=1))
    ]
    return by_label, spread


class WatchedTemplate:
    """A template that notes the value of each placeholder, and the fields of each format."""

    def __init__(self, text: str, tags: list[Tag]) -> None:
        environment = new_environment(text)
        environment.filters |= {"watch_value": self._see_value, "watch_format": self._see_format}
        self._doubts: dict[tuple[str, int], Doubt] = {}
        # For each field of each format, the values that gave each text.
        self._fields: dict[tuple[int, int, int, str], dict[str, list[float]]] = {}
        self._n_values = 0
        self._n_characters = 0
        tree = _watched(syntax_tree(text, tags, environment))
        self._template = environment.from_string(tree.set_environment(environment))

    @property
    def is_spent(self) -> bool:
        """Whether the fillings so far have done as much work as a check may."""
        return self._n_values > _MAX_VALUES or self._n_characters > _MAX_CHARACTERS

    def fill(self, context: Mapping[str, Any]) -> None:
        self._n_characters += len(self._template.render(context))

    def doubts(self) -> Iterator[Doubt]:
        """Yield the doubts of all fillings so far."""
        yield from self._doubts.values()
        for (line, _, _, spelling), by_text in self._fields.items():
            (text, values), *other_texts = by_text.items()
            low = min(values)
            high = max(values)
            is_beyond_rounding = high - low > 1e-12 * max(abs(low), abs(high))
            if not other_texts and is_beyond_rounding:
                effect = f"{spelling} writes every value from {low:.12g} to {high:.12g} as {text!r}"
                yield Doubt("lost_digits", line, f"{effect}. Give the format more digits")

    def _see_value(self, value: Any, line: int) -> Any:
        import jinja2

        self._n_values += 1
        if isinstance(value, str | numbers.Real | list | jinja2.Undefined):
            return value
        if callable(value):
            advice = 'Call it with (), or write inputs["name"] if you mean an input'
            raise TemplateFaultError(line, f"a placeholder gives a function, not a value. {advice}")
        if not (value is None or isinstance(value, tuple | dict | complex)):
            cause = f"a placeholder gives a {type(value).__name__}, which cannot be written as text"
            raise TemplateFaultError(line, f'{cause}. To write items, add | join(" ")')
        effect = f"a placeholder is filled with {str(value)[:60]}, which is not a number or a label"
        advice = "Give each value a placeholder of its own, or add | string if that text is meant"
        self._note(Doubt("not_a_value", line, f"{effect}. {advice}"))
        return value

    def _see_format(
        self, result: Any, place: tuple[int, int, str], form: Any, /, *args: Any, **kwargs: Any
    ) -> Any:
        """Note the fields of a format that gave `result`. `place` is its line, number and style."""
        line, number, style = place
        if not isinstance(form, str):  # "%" is also the remainder of a division
            return result
        if style == "method":
            fields = _brace_fields(form, args, kwargs)
        else:
            fields = _percent_fields(form, args[0] if style == "operator" else kwargs or args)
        for k, (spelling, width, value, text) in enumerate(fields):
            self._n_values += 1
            is_column = width > 1 or (width == 1 and "." not in spelling)  # %1.5f is an idiom
            if is_column and len(text) > width:
                effect = f"{spelling} gives {text!r}, which has {len(text)} characters, not {width}"
                advice = "For fixed columns, use fewer digits. For a free format, drop the width"
                self._note(Doubt("format_overflow", line, f"{effect}. {advice}"))
            if isinstance(value, int | float):
                by_text = self._fields.setdefault((line, number, k, spelling), {})
                by_text.setdefault(text, []).append(value)
        return result

    def _note(self, doubt: Doubt) -> None:
        self._doubts.setdefault((doubt.code, doubt.line), doubt)


def _watched(tree: Any) -> Any:
    """Pass each placeholder of Jinja's tree through one filter, and each format through another."""
    from jinja2 import nodes, visitor

    def through(name: str, node: Any, *arguments: Any) -> Any:
        return nodes.Filter(node, name, *arguments, lineno=node.lineno)

    class FormatWatcher(visitor.NodeTransformer):
        n_formats = 0

        def generic_visit(self, node: Any, *_args: Any, **_kwargs: Any) -> Any:
            node = super().generic_visit(node)
            if isinstance(node, nodes.Mod):
                return self.watch(node, "operator", node.left, [node.right], [], None, None)
            is_filter = isinstance(node, nodes.Filter) and node.name == "format" and node.node
            is_method = isinstance(node, nodes.Call) and getattr(node.node, "attr", "") == "format"
            if not (is_filter or is_method):
                return node
            arguments = (node.args, node.kwargs, node.dyn_args, node.dyn_kwargs)
            if is_filter:
                return self.watch(node, "filter", node.node, *arguments)
            return self.watch(node, "method", node.node.node, *arguments)

        def watch(self, node: Any, style: str, form: Any, args: list[Any], *others: Any) -> Any:
            self.n_formats += 1
            place = nodes.Const((node.lineno, self.n_formats, style))
            return through("watch_format", node, [place, form, *args], *others)

    for output in list(tree.find_all(nodes.Output)):
        for k, node in enumerate(output.nodes):
            if not isinstance(node, nodes.TemplateData):
                line = [nodes.Const(node.lineno)]
                output.nodes[k] = through("watch_value", node, line, [], None, None)
    return FormatWatcher().visit(tree)


def _percent_fields(form: str, values: Any) -> Iterator[Field]:
    """Yield the fields of ``form % values``."""
    remaining = iter(values if isinstance(values, tuple) else [values])
    for found in _PERCENT_FIELD.finditer(form):
        if found[0] == "%%":
            continue
        stars = [next(remaining) for _ in range(found["spec"].count("*"))]
        value = next(remaining) if found["key"] is None else values[found["key"]]
        width = abs(stars[0]) if found["width"] == "*" else int(found["width"] or 0)
        yield found[0], width, value, f"%{found['spec']}" % (*stars, value)


def _brace_fields(form: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Iterator[Field]:
    """Yield the fields of ``form.format(*args, **kwargs)`` that take an argument as it is."""
    arguments = {str(k): value for k, value in enumerate(args)} | dict(kwargs)
    positions = map(str, range(len(args)))
    for _, name, spec, conversion in string.Formatter().parse(form):
        if name is None:
            continue
        key = name or next(positions, "")
        spec = re.sub(
            r"\{(\w*)\}", lambda inner: str(arguments[inner[1] or next(positions)]), spec or ""
        )
        width = _BRACE_WIDTH.match(spec)
        if width and key in arguments and not conversion and "{" not in spec:
            value = arguments[key]
            yield f"{{:{spec}}}", int(width[1] or 0), value, format(value, spec)
