"""SOAP 1.1 envelopes, written and read."""

from __future__ import annotations

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, TreeBuilder, tostring
from xml.parsers import expat

from rksv.errors import InputError

#: Name and content of each child, in order. A child whose content is None is left out.
Fields = Sequence[tuple[str, "str | int | Fields | None"]]
_MAX_DEPTH = 64
_NOT_IN_XML = re.compile("[\0-\x1f\ud800-\udfff\ufffe\uffff]")


def _fill(parent: Element, fields: Fields) -> None:
    for name, content in fields:
        if content is None:
            continue
        # Without this attribute FinanzOnline takes a serial for decimal.
        child = SubElement(parent, name, {"hex": "true"} if name == "zertifikatsseriennummer" else {})
        if isinstance(content, str | int):
            child.text = str(content)
            if _NOT_IN_XML.search(child.text):
                raise InputError(f"the value for {name} holds a control character")
        else:
            _fill(child, content)


def envelope(name: str, namespace: str, fields: Fields) -> bytes:
    root = Element("soap:Envelope", {"xmlns:soap": "http://schemas.xmlsoap.org/soap/envelope/"})
    _fill(SubElement(SubElement(root, "soap:Body"), name, xmlns=namespace), fields)
    data: bytes = tostring(root, "utf-8", xml_declaration=True)
    return data


def content(data: bytes) -> Element | None:
    """The body's element, with namespaces dropped; None if this is no plain SOAP message.

    A document type is refused, and with it every entity.
    """
    builder, parser = TreeBuilder(), expat.ParserCreate(namespace_separator=" ")
    depth = 0

    def start(name: str, _: object) -> None:
        nonlocal depth
        depth += 1
        if depth > _MAX_DEPTH:
            raise ValueError
        builder.start(name.rpartition(" ")[2], {})

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(name.rpartition(" ")[2])

    def refuse(*_: object) -> None:
        raise ValueError

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, refuse
    try:
        parser.Parse(data, True)
    except (expat.ExpatError, ValueError, LookupError):
        return None
    root = builder.close()
    return root.find("Body/*") if root.tag == "Envelope" else None
