import math

import pytest
from lxml import etree, html

from fieldbus_tools.report.cells import as_text
from fieldbus_tools.report.page import render
from fieldbus_tools.report.plots import Curve, Mark, plot, timeline
from fieldbus_tools.report.words import four_digits

HOSTILE = '<script>alert("x")</script>'


@pytest.mark.parametrize("text", ["=1+1", "+49", "-2+3", "@SUM(A1)", "  =A1", "\uff1dA1"])
def test_a_formula_becomes_text(text):
    assert as_text(text) == "'" + text


def test_plain_text_stays_and_control_characters_are_spelled_out():
    assert as_text("PSI 9080-100") == "PSI 9080-100"
    assert as_text("\t=1\r\n") == "\\x09=1\\x0d\\x0a"


def test_a_long_curve_is_thinned_and_keeps_its_one_peak():
    y = [0.0] * 50_000
    y[31_337] = 80.0
    path = etree.fromstring(plot([Curve("voltage", range(50_000), y)])).findall("path")[-1].get("d")
    assert len(path) < 30_000
    assert len({step.split()[1] for step in path.split("L")[1:]}) == 2


def test_a_large_or_small_amount_has_no_exponent():
    assert list(map(four_digits, (12345.6, 3.86, 0.00002, 0))) == ["12346", "3.860", "0.00002000", "0.000"]


def test_nan_leaves_a_gap():
    svg = etree.fromstring(plot([Curve("v", [0, 1, 2, 3, 4], [1, 2, math.nan, 2, 1])]))
    assert svg.findall("path")[-1].get("d").count("M") == 2


@pytest.mark.parametrize("y", [[], [0.0], [5.0, 5.0], [math.nan], [1e-30, 2e-30], [-3e38, 3e38]])
def test_flat_and_empty_curves_draw(y):
    assert "nan" not in plot([Curve("v", range(len(y)), y)])


def test_foreign_text_stays_text_on_a_page(tmp_path):
    template = tmp_path / "page.html"
    template.write_text(
        '{% extends "base.html" %}{% block body %}{{ a }}{{ b }}{{ 1.5|number("V") }}{% endblock %}'
    )
    pictures = {"a": plot([Curve(HOSTILE, [0], [0])]), "b": timeline([Mark(HOSTILE, 1, HOSTILE, "fail")])}
    page = html.fromstring(render(template, title=HOSTILE, **pictures))
    assert not page.xpath("//script")
    assert page.findtext(".//h1") == HOSTILE
    assert len(page.xpath("//svg")) == 2
    assert "1.5\u00a0V" in page.text_content()
