"""Parses XML for the VTU and XDMF readers, with errors that say which required part is missing."""

from contextlib import suppress
from xml.etree.ElementTree import Element, ParseError, fromstring

from lognormal_ocp.io.meshes.contents import DamageError
from lognormal_ocp.io.meshes.parsing.text import decode_text


def parse_xml(content: bytes) -> Element:
    """Returns the root element of an XML document."""
    with suppress(ParseError):
        return fromstring(content)
    # The file may be in another encoding than it declares, or begin with blank lines.
    try:
        return fromstring(decode_text(content).lstrip())
    except ParseError as error:
        raise DamageError(f"its XML is broken: {error}") from None


def required_child(parent: Element, path: str) -> Element:
    """Returns the first element at an XPath below `parent`, which must exist."""
    if (child := parent.find(path)) is None:
        raise DamageError(f"a {parent.tag} has no {path}")
    return child


def attribute(element: Element, name: str) -> str:
    """Returns the value of an attribute, which must exist."""
    if (value := element.get(name)) is None:
        raise DamageError(f"a {element.tag} does not give its {name}")
    return value
