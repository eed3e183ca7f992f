"""Decks arrive as they were written, but for their placeholders; what is ambiguous is said."""

import codecs
import io
import random
import re
import tarfile
import zipfile
from pathlib import Path

import jinja2
import numpy as np
import pytest

from blsflow._errors import InputError
from blsflow._problem.problem import problem_from_table
from blsflow._templates.templates import BRACES, Template, checked_delimiters

ANGLES = ("<<", ">>")
VALUES = {"x": 1.5, "y": -2.0}
OF_RUN = {"seed": 77, "run": 3}


def deck(data, delimiters=BRACES):
    Path("deck").write_bytes(data if isinstance(data, bytes) else data.encode())
    return Template.from_file(Path("deck"), "filled", delimiters)


def written(template):
    template.write(Path(), VALUES, OF_RUN)
    return Path("filled").read_bytes()


def arrives(data, delimiters=BRACES):
    """Return the bytes that a run gets of a deck which gives no reason for doubt."""
    template = deck(data, delimiters)
    assert template.check(list(VALUES), {})[1] == []
    return written(template)


def doubts(text, *ends, delimiters=BRACES):
    """Return the messages for a deck, by their codes. `ends` are those of the range of x."""
    points = (lambda: np.linspace([ends[0], 1], [ends[1], 2], 101)) if ends else None
    _, diagnostics = deck(text, delimiters).check(list(VALUES), {}, points)
    return {each.code: each.message for each in diagnostics}


# Bytes


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-8", "utf-16", "utf-16-be"])
def test_every_kind_of_line_end_stays_also_in_loops_and_raw_text(encoding):
    odd = "a\rb\nc\r\nd\n\r\f\v\x85\u2028\0 ${#list} ${#} µ\r"
    bom = "\ufeff" if encoding == "utf-16-be" else ""
    loop = "{% for k in range(2) %}" + odd + "{% endfor %}"
    text = bom + odd + "{{ x }}" + loop + "{% raw %}{{ y }}" + odd + "{% endraw %}" + odd
    expected = bom + odd + "1.5" + 2 * odd + "{{ y }}" + 2 * odd
    assert arrives(text.encode(encoding)) == expected.encode(encoding)


@pytest.mark.parametrize("delimiters", [BRACES, ANGLES, ("${", "}"), ("@", "@")])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_random_bytes_are_filled_as_by_a_plain_replacement(delimiters, encoding):
    rng = random.Random(0)
    bom = b"" if encoding == "utf-8" else "\ufeff".encode(encoding)
    placeholder = f"{delimiters[0]} x {delimiters[1]}".encode(encoding)
    alphabet = bytes(set(range(256)) - {ord(delimiters[0][0])}) + b"\r\n\0\xd8\xdc" * 10
    for _ in range(40):
        parts = [bytes(rng.choices(alphabet, k=2 * rng.randrange(40))) for _ in range(4)]
        data = bom + placeholder.join(parts) + b"}" * rng.randrange(2)
        assert arrives(data, delimiters) == data.replace(placeholder, "1.5".encode(encoding))


def test_a_binary_file_arrives_whole_or_is_sent_to_copy():
    rng = random.Random(0)
    marks = [b"", b"{{", b"{#", b"{%", b"#}", b"{{1}}", b"{# a #}", b"{{-'}'}}", b"{%raw%}"]
    refusals = []
    for _ in range(300):
        parts = [rng.randbytes(rng.randrange(10, 200)) + rng.choice(marks) for _ in range(2)]
        data = rng.choice([b"", b"", codecs.BOM_UTF16_LE]) + b"".join(parts) + rng.randbytes(9)
        try:
            assert arrives(data) == data
        except InputError as error:
            refusals.append(str(error))
    assert 50 < len(refusals) < 250
    assert all("under copy" in message and message.isprintable() for message in refusals)


def test_an_archive_that_holds_a_template_is_refused():
    Path("inner").write_text("a = {{ x }}")
    as_zip = io.BytesIO()
    as_tar = io.BytesIO()
    with zipfile.ZipFile(as_zip, "w") as zipped, tarfile.open(fileobj=as_tar, mode="w") as tarred:
        zipped.write("inner")
        tarred.add("inner")
    for archive in (as_zip, as_tar):
        with pytest.raises(InputError, match="under copy"):
            arrives(archive.getvalue())


@pytest.mark.parametrize("encoding", ["latin-1", "cp1251", "shift-jis"])
def test_text_in_an_old_encoding_is_not_taken_for_binary(encoding):
    word = {"latin-1": "Größe", "cp1251": "Температура", "shift-jis": "温度設定"}[encoding]
    text = f"{word} {{{{ x }}}} {word}{{# {word} #}}"
    assert arrives(text.encode(encoding)) == f"{word} 1.5 {word}".encode(encoding)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-32"])
def test_placeholders_in_an_encoding_that_is_not_read_warn(encoding):
    assert "line 2: x is not filled" in doubts("\n{{ x }}".encode(encoding))["unseen_placeholder"]


def test_the_text_that_is_digested_is_the_plain_decoding():
    assert deck(b"\xef\xbb\xbf\xb5\r{{x}}\r\n").text == "\ufeff\udcb5\r{{x}}\r\n"
    assert deck(b"\xfe\xff\0a\0\r").text == "\ufeffa\r"


# Jinja's meaning


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_template_with_one_kind_of_line_end_is_filled_as_jinja_fills_it(newline):
    rng = random.Random(0)
    environment = jinja2.Environment(keep_trailing_newline=True, newline_sequence=newline)
    words = [" ", "\n", "\t\n ", "a", "}", "} }", "%}", "#}", "'", '"', "{ ", "-"]
    values = ["x", "'}}'", '"\\"%}"', "{'a': {'b': y}}['a'].b", "x\n- 1", "'a\nb'", "[x, (y)]"]
    pairs = [("if x", "endif"), ("for k in [1, 2]", "endfor"), ("filter upper", "endfilter")]

    def tag(opening, body, closing):
        return f"{opening}{rng.choice(['', '-', '+'])} {body} {rng.choice(['', '-'])}{closing}"

    def part(depth):
        kind = rng.randrange(6 if depth else 4)
        if kind < 2:
            return rng.choice(words)
        if kind < 4:
            return tag("{{", rng.choice(values), "}}") if kind == 2 else tag("{#", "'\n{{", "#}")
        start, end = rng.choice(pairs) if kind == 4 else ("raw", "endraw")
        inside = "".join(part(depth - 1 if kind == 4 else 0) for _ in range(3))
        return tag("{%", start, "%}") + inside + tag("{%", end, "%}")

    for _ in range(150):
        text = "".join(part(2) for _ in range(6)).replace("\n", newline)
        expected = environment.from_string(text).render(x=1.5, y=-2)
        assert Template("deck", text).filled(VALUES) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a\n {{- x }} {{ -x }} {{+ x }} {{ x -}}\n b", "a1.5 -1.5 1.5 1.5b"),
        ("\ufeff{{- x }}a{{- y -}} b", "\ufeff1.5a-2b"),
        ("${{ x }} #{ return {{ y }}; #}", "$1.5 #{ return -2; #}"),
        ("{# a\n{{ x }} #}{#- b -#} {##}{### c ###}{{ x }}", "1.5"),
        ("{{ '{{' }}{{ x }}{{ '}}' }}{{ '\\n' }}{ {{ x }}, 0}", "{{1.5}}\n{ 1.5, 0}"),
        ("{% set h = x / 2 %}{{ h }} {{ [x, y] }} {{ 1 if x > 9 }}", "0.75 [1.5, -2] "),
        ("{{ (x, y) | string }} {{ (-x)**2 }} {{ -(x**2) }}", "(1.5, -2) 2.25 -2.25"),
        ("{% set r = range %}{{ r(2) | join }} {{ 5 % x }}", "01 0.5"),
        ("{{ seed }} {{ '%03d' | format(run) }} {{ inputs | join }}", "77 003 xy"),
    ],
)
def test_what_is_plainly_jinja_is_filled_without_a_doubt(text, expected):
    assert arrives(text).decode() == expected


def test_an_input_comes_before_the_names_of_a_run_and_of_jinja():
    template = Template("deck", "{{ seed }} {{ run }} {{ range }}")
    assert template.check(["seed", "range", "dict"], {}) == ({"seed", "run", "range"}, [])
    assert template.filled({"seed": 0.5, "range": 2.0}, OF_RUN) == "0.5 3 2"


# What is ambiguous


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("r ${{ 1/4 }};", "uses no input.*delimiters"),
        ("r ${{ 2*$a }};", "not a valid placeholder.*delimiters"),
        ("r ${{ sqrt(2) }};", "'sqrt' is not an input.*delimiters"),
        ('d {#include "a"\n}\ncode #{ b; #};', "left out.*delimiters"),
        ("code #{#define A\n#};", "left out.*delimiters"),
        ("d {#includeEtc a}", "not closed.*delimiters"),
        ("c = {% a comment of MATLAB's\n1};", "not closed.*delimiters"),
        ("\\def\\a{%\nb %}", "unknown tag 'b'.*delimiters"),
        ("Point(1) = {{{ x }}, 0};", re.escape("`{ {{ x }}, 0};`")),
        ("m = {{1, 2}, {3, 4}};", re.escape("`{ {1, 2}, {3, 4}};`")),
        ("m = {{1, 2}};", re.escape("`{ {1, 2}};`")),
        ("{% raw %} a", "not closed"),
        ("{{", "not closed"),
        ("{{ range }}", "'range' is not an input"),
        ("{% if dict %}{% endif %}", "'dict' is not an input"),
        ("{{ x.hex }}", "gives a function"),
        ("{{ inputs.values }}", "gives a function"),
        ("{{ [x, y] | map('abs') }}", "generator.*join"),
        ("{{ inputs['z'] }}", "'z'"),
        ("{{ x | rond }}", "rond"),
        ("{{ '%5.2' | format(x) }}", "A format is written as"),
        ("{% include 'other' %}", "another file"),
    ],
)
def test_what_cannot_be_meant_is_refused_with_its_line(text, words):
    with pytest.raises(InputError, match=words) as refusal:
        doubts("{{ x\n}} {# a\r#}\r\n" + text)
    assert re.match(r"filled\b.*line 4\b", str(refusal.value))


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("a = {{-x}}", "lost_sign", "{{ -x }}"),
        ("a = {{+x}}", "lost_sign", '"%+.17g"'),
        ("a={{- x }}", "lost_sign", "{{ -x }}"),
        ("1 {{- x }}", "lost_sign", "{{ -x }}"),
        ("{{ -x**2 }}", "negative_base", "-(a**b)"),
        ("\\frac{{1}}{2}", "constant_placeholder", "delimiters"),
        ('{{"a"}}', "constant_placeholder", "delimiters"),
        ("{#note#}", "doubtful_comment", "{# text #}"),
        ("f <- function() {# one\n1\n}\n#}", "doubtful_comment", "delimiters"),
        ("{{x, y}}", "not_a_value", "(1.5, 1.5)"),
        ("{{ inputs }}", "not_a_value", "{'x'"),
        ("{{ inputs.get('z') }}", "not_a_value", "None"),
        ("{{ (-x) ** 0.5 }}", "not_a_value", "j)"),
    ],
)
def test_what_may_be_meant_warns_once_with_its_lines(text, code, words):
    found = doubts(f"\n{text}\n{text}")
    assert list(found) == [code]
    assert found[code].startswith("filled, line 2: ")
    assert words in found[code]
    assert "1 other line" in found[code]


def test_the_delimiters_that_a_refusal_offers_work_on_that_deck():
    text = 'r ${{ 1/4 }};\ncode #{#include "a"\nos << 1;\n#};\nu %s;'
    with pytest.raises(InputError, match=re.escape('delimiters = ["[[", "]]"]')):
        arrives(text % "{{ x }}")
    assert arrives(text % "[[x]]", ("[[", "]]")).decode() == text % 1.5


def test_a_fault_that_only_some_values_meet_warns_and_a_pole_at_an_end_does_not():
    assert "line 2" in doubts("\n{% if x > 5 %}{{ inputs.z }}{% endif %}", 0, 9)["unfillable"]
    assert "integer" in doubts("{{ range(x) | join }}", 0.5, 9)["unfillable"]
    assert doubts("{{ 1 / x }}", -1, 0) == {}


# Delimiters


@pytest.mark.parametrize("pair", [ANGLES, ("@", "@"), ("__", "__"), ("%%", "%%"), ("[[", "]]")])
def test_with_other_delimiters_all_of_jinjas_marks_are_text(pair):
    text = "{{{ x }}, 0} {{1, 2}} ${{ 1/4 }} {% raw %} {# a #} ${#b} }} "
    assert arrives(f"{text}{pair[0]}-x{pair[1]}{text}", pair).decode() == f"{text}-1.5{text}"


@pytest.mark.parametrize(
    "pair", [ANGLES, ("@", "@"), ("{", "}"), ("${", "}"), ("<%", "%>"), ("(", ")"), ("«", "»")]
)
def test_other_delimiters_take_formats_loops_and_raw_text(pair):
    text = 'A-xZAyZ A "%.2f %s" | format([x][0], "Z") Z\nA% for k in range(2) -%Z\nAkZ,A% endfor %Z'
    text += "A% raw %ZAxZA% endraw %Z A#b"
    spelling = str.maketrans({"A": pair[0], "Z": pair[1]})
    expected = "-1.5-2 1.50 Z\n0,1,AxZ A#b".translate(spelling)
    assert arrives(text.translate(spelling), pair).decode() == expected


def test_the_innermost_opening_delimiter_counts():
    assert arrives("<<<x>>>", ANGLES) == b"<1.5>"
    assert arrives("{{x}, 0}", ("{", "}")) == b"{1.5, 0}"


@pytest.mark.parametrize("text", ["cat <<EOF\nx>>", "<<x>", "<< x }} {{ y >>", "<<z>>", "<<>>"])
def test_a_stray_opening_delimiter_is_refused(text):
    with pytest.raises(InputError, match="line 1"):
        arrives(text, ANGLES)


def test_a_placeholder_that_was_left_in_braces_warns():
    found = doubts("<<y>> {{ x }}", delimiters=ANGLES)
    assert "write <<x>>" in found["unseen_placeholder"]


@pytest.mark.parametrize(
    "value", ["<>", [], ["<"], ["<", ">", ">"], ["", ">"], ["<", " "], ["<", "\n"], [1, 2], {1, 2}]
)
def test_bad_delimiters_are_refused(value):
    with pytest.raises(InputError, match=r'problem\.delimiters must be .*\["<<", ">>"\]'):
        checked_delimiters("problem.delimiters", value)


# Formats


@pytest.mark.parametrize(
    "placeholder",
    [
        '"%10.4e" | format(x)',
        '"%10.4e" % x',
        '"%d%% %*.*e" % (y, 10, 4, x)',
        '"%(x)10.4e" % inputs',
        '"%(a)10.4e" | format(a=x)',
        '"%10s" | format("%.4e" | format(x))',
        '"{:10.4e}".format(x)',
        '"{}{:>{}.4e}".format(y, x, 10)',
        '"{x:010.4e}".format(**inputs)',
    ],
)
def test_a_format_warns_if_and_only_if_a_value_in_the_range_overflows_it(placeholder):
    text = "\n{{ " + placeholder + " }}"
    assert doubts(text, 0, 5) == {}
    message = doubts(text, -1, 5)["format_overflow"]
    assert re.search(r"line 2: .*'-1\.0000e\+00', which has 11 characters, not 10", message)


def test_formats_that_fit_or_have_no_width_do_not_warn():
    assert doubts('{{ "%10.3e|%.4e|%1.5f|%11.4e" | format(x, x, x, x) }}', -1e9, 1e9) == {}
    assert doubts('{{ "%5.3f" | format(x) }}', 0, 9.9) == {}


def test_an_overflow_is_found_at_a_single_point_and_in_a_label():
    points = np.tile([1.0, 0], (1000, 1))
    points[617, 0] = 1e-100
    template = Template("deck", '{{ "%9.3e" % x }}\n{{ "%-4s" % kind }}')
    _, (found,) = template.check(["x", "kind"], {"kind": ("iron", "steel")}, lambda: points)
    assert re.search(r"line 2: %-4s gives 'steel'.* 1 other line: 1", found.message)


def test_a_problem_tries_its_templates_at_the_ends_of_its_inputs_ranges():
    Path("deck").write_text('{{ "%8.6f" % x }}')
    table = {"command": ["cat", "deck"], "templates": ["deck"]}
    for high, codes in [(9.99, []), (10, ["format_overflow"])]:
        table["inputs"] = {"x": {"low": 0, "high": high}}
        _, diagnostics = problem_from_table("problem", table, {}, frozenset(), Path())
        assert [each.code for each in diagnostics] == codes


def test_a_format_that_leaves_no_digit_of_an_input_warns():
    assert "as '0.000'" in doubts('{{ "%.3f" | format(x) }}', 1e-6, 1e-5)["lost_digits"]
