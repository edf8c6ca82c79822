"""What the name of a column says about its contents."""

import re
import unicodedata

_ROLE_WORDS = {
    "unit": "unit units id specimen path item sample device serial subject part component unite "
    "einheit probe unidad",
    "time": "time times t age hours hour h hr hrs days day weeks week months month years year "
    "minutes seconds cycles cycle kilocycles megacycles distance km miles mileage date datetime "
    "timestamp zeit datum stunden temps heures tiempo fecha",
    "value": "value values y wear degradation reading readings measurement measure increase "
    "decrease crack length depth level loss drift wert messwert verschleiss valeur usure valor",
}
_KIND_WORDS = {
    # The unit, if no column has a name that suggests one.
    "batch": "batch lot lote",
    # What may have to be added to a unit's name, or chosen, to leave one series of readings.
    "group": "state country county province region district city site plant factory location "
    "facility station line road route highway lane direction section segment bridge span fleet "
    "vehicle train car truck aircraft engine turbine machine pump asset cell module pack wafer "
    "board axle wheel bearing side position group study experiment run series product model "
    "supplier manufacturer type kind channel sensor signal",
    "quantity": "metric quantity variable parameter param measure measurement measurand property "
    "characteristic indicator attribute feature analyte kpi messgrosse merkmal grandeur",
    "replicate": "rep repl replicate replication trial repeat repetition duplicate wiederholung",
    # What numbers the rows, if no entry occurs twice.
    "row": "row record obs observation entry sample vial seq sequence",
}
_NUMBER_WORDS = {"no", "nr", "num", "number", "id", "index", "idx"}
_LABEL_WORDS = _NUMBER_WORDS | {"name", "code"}


def words(name: object) -> list[str]:
    """The words and numbers in a name, in lower case and without accents. camelCase is split."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(name))
    plain = "".join(
        c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c)
    )
    return re.findall(r"[^\W\d_]+|\d+", plain.casefold())


def roles_of(name: object) -> set[str]:
    """Which of the roles "unit", "time" and "value" a name suggests.

    What is in brackets is a unit of measure, and counts only if the rest suggests nothing.
    """
    for text in (re.sub(r"[(\[].*", "", str(name)), name):
        in_name = set(words(text))
        if roles := {role for role, known in _ROLE_WORDS.items() if in_name & set(known.split())}:
            return roles
    return set()


def is_kind(name: object, *kinds: str) -> bool:
    """Whether a name is of one of these kinds, as "test site" and "site no." are of "group".

    The kinds are the keys of `_KIND_WORDS`, and "unit". The head noun decides: neither "wheel
    diameter" nor "diameter of wheel" is a group.
    """
    every = words(re.split(r"[(\[]|[\W_]of[\W_]", str(name))[0])
    nouns = [word for word in every if word not in _LABEL_WORDS]
    if not nouns:
        return "row" in kinds or ("unit" in kinds and "id" in every)
    if nouns[-1] in ("measurement", "reading") and _NUMBER_WORDS & set(every):
        return "replicate" in kinds
    if len(nouns) > 1 and nouns[-1] in ("type", "kind") and "quantity" in kinds:
        nouns.pop()
    known = _KIND_WORDS | {"unit": _ROLE_WORDS["unit"]}
    return any(nouns[-1] in known[kind].split() for kind in kinds)


def is_label(name: object) -> bool:
    """Whether a name is that of a column of units, or of groups of them."""
    return is_kind(name, "unit", "batch", "group")
