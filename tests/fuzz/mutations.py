"""Ways to damage the content of a file. Each takes a `random.Random` and bytes, and gives bytes."""

import io
import json
import re
import zipfile

SIGNS = [
    *"()[]{}=+-*/^,.;:#'\"\\<>\n\t\0 é²٣",
    "0",
    "-1",
    "1e308",
    "1e-320",
    "9" * 25,
    "nan",
    "inf",
]
_WORD = re.compile(r'"\w+"|\d[\w.]*|\w+|\s+|.', re.DOTALL)
_JUNK = [None, True, "", "x", "inf", "nan", "\ud800", -1, 0, 2, 1e308, 1e400, 2**19, 2**63, 10**400]
_JUNK += [[], {}, [[]], [[1], 2], [2**19, 2**19], [0, 2**19], "tangled", "at_bound", "bad_start"]


def words(pieces):
    """Replace, add or remove a few words or signs, from `pieces` or from the text itself."""

    def mutate(rng, content):
        found = _WORD.findall(content.decode(errors="surrogateescape")) or [""]
        changed = list(found)
        for _ in range(rng.choice([1, 1, 2, 3])):
            at = rng.randrange(len(changed))
            new = rng.choice(rng.choice([SIGNS, pieces or SIGNS, found, found, [""]]))
            changed[at : at + rng.randint(0, 2)] = [new]
        return "".join(changed).encode(errors="surrogateescape")

    return mutate


def values(rng, content):
    """Replace or remove one entry of a JSON document, at any depth."""
    try:
        document = place = json.loads(content)
        while True:
            key = rng.choice(list(place) if isinstance(place, dict) else range(len(place)))
            if not (isinstance(place[key], dict | list) and place[key] and rng.random() < 0.8):
                break
            place = place[key]
        place[key] = rng.choice(rng.choice([_JUNK, _JUNK, [[place[key]], [place[key]] * 2]]))
        if rng.random() < 0.1:
            del place[key]
    except (ValueError, TypeError, IndexError):
        return content
    return json.dumps(document).encode()


def octets(rng, content):
    """Overwrite a few bytes, or cut the end off."""
    if rng.random() < 0.1 or not content:
        return content[: rng.randint(0, len(content))]
    changed = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        changed[rng.randrange(len(changed))] = rng.choice([0, 1, 127, 255, rng.randrange(256)])
    return bytes(changed)


def members(rng, content):
    """Damage the XML inside a workbook, and keep the archive around it sound."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        name = rng.choice([name for name in parts if re.search("sheet|[sS]trings|book", name)])
    except Exception:
        return octets(rng, content)
    parts[name] = words(['"A1"', '"XFD9"', '"A99999"', '"b"', '"e"', '"d"', '"s"'])(
        rng, parts[name]
    )
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(zipfile.ZipInfo(name), part)
    return buffer.getvalue()


def either(*mutations):
    return lambda rng, content: rng.choice(mutations)(rng, content)
