"""Checks an e-invoice against the schema and the rules of EN 16931, as the factur-x package ships them."""

from functools import cache
from importlib.resources import files

from facturx import xml_check_xsd
from lxml import etree
from saxonche import PySaxonProcessor

RULES = files("facturx") / "xsd_and_schematron" / "facturx-en16931" / "FACTUR-X_EN16931.xslt"


@cache
def _rules():
    processor = PySaxonProcessor(license=False)
    return processor, processor.new_xslt30_processor().compile_stylesheet(stylesheet_file=str(RULES))


def broken_rules(xml):
    xml_check_xsd(xml, "factur-x", "en16931")
    processor, rules = _rules()
    report = etree.fromstring(
        rules.transform_to_string(xdm_node=processor.parse_xml(xml_text=xml.decode())).encode()
    )
    assert report.findall(".//{*}fired-rule")
    findings = report.iter("{*}failed-assert", "{*}successful-report")
    return [" ".join("".join(each.itertext()).split()) for each in findings]


def texts(xml, name):
    return [element.text for element in etree.fromstring(xml).iter(f"{{*}}{name}")]
