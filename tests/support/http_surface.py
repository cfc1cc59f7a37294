"""An OpenAPI file as plain facts, so that what it gains leaves the old facts standing."""

#: Words may change, and a limit may be raised.
_FREE = {"description", "summary", "example", "examples", "maximum", "maxLength", "maxItems"}


def _facts(path, value, has_names=False):
    if isinstance(value, list):
        for item in value:
            yield from _facts(f"{path} {item['name']}" if isinstance(item, dict) and "name" in item else path, item)
    elif isinstance(value, dict) and value:
        for key, member in value.items():
            if has_names or key not in _FREE:
                yield from _facts(f"{path} {key}", member, key == "properties")
        if value.get("additionalProperties") is False:  # a request, which must never need more
            yield f"{path} needs: {' '.join(value.get('required', ()))}".rstrip()
        if "operationId" in value:
            needed = [each["name"] for each in value.get("parameters", ()) if each.get("required")]
            yield f"{path} needs: {' '.join(needed)}".rstrip()
    else:
        yield f"{path} = {value}"


def http_facts(description):
    return sorted({*_facts("http", description["paths"]), *_facts("http", description["components"])})
