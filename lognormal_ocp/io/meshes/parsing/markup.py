"""The parts of XML files, or else what is missing."""

from contextlib import suppress
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from lognormal_ocp.io.meshes.contents import DamageError
from lognormal_ocp.io.meshes.parsing.text import decoded


def parsed(content: bytes) -> Element:
    with suppress(ElementTree.ParseError):
        return ElementTree.fromstring(content)
    try:  # in another encoding than the one that it declares, or after blank lines
        return ElementTree.fromstring(decoded(content).lstrip())
    except ElementTree.ParseError as error:
        raise DamageError(f"its XML is broken: {error}") from None


def child(parent: Element, path: str) -> Element:
    if (found := parent.find(path)) is None:
        raise DamageError(f"a {parent.tag} has no {path}")
    return found


def attribute(element: Element, name: str) -> str:
    if (value := element.get(name)) is None:
        raise DamageError(f"a {element.tag} does not give its {name}")
    return value
