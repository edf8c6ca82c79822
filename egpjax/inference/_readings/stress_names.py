"""What the name of a column says about it: whether it is a stress, and on what scale."""

import re

from ..._tables.table import words


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SCALES = {
    "celsius": _set("celsius centigrade c degc degreesc tempc"),
    "kelvin": _set("kelvin kelvins k degk degreesk tempk"),
    "fahrenheit": _set("fahrenheit f degf degreesf tempf"),
}
_DEGREES = _set("deg degree degrees").union(
    *({word for word in known if len(word) > 1} for known in _SCALES.values())
)
_TEMPERATURES = _set("temperature temp temperatur temperatura")
_STRESSES = _set(
    "stress load force pressure torque strain amplitude vibration weight grams voltage volts "
    "current amps amperes milliamps power watts humidity rh speed velocity rpm frequency dose "
    "irradiance concentration spannung strom druck kraft feuchte drehzahl charge tension courant "
    "pression vitesse humidite carga voltaje corriente presion velocidad humedad"
)
_QUALIFIERS = _set(
    "level setting setpoint test in deg degree degrees percent pct c k f g kg lb lbs lbf n kn nm "
    "pa kpa mpa bar psi ksi v mv kv a ma w mw kw hz khz"
)
"""Words that may follow the quantity in a name, such as its unit of measure."""
_OUTCOMES = _set("fail failed failure failing breakdown breaking burst final end last")


def names_a_stress(name: str) -> bool:
    """Whether it ends in a quantity that speeds wear up, as "oven temp (°C)" does, and neither
    "load_id" nor "failure load"."""
    is_stress = _quantity(name) in _STRESSES or names_a_temperature(name)
    return is_stress and _OUTCOMES.isdisjoint(words(name))


def names_a_temperature(name: str) -> bool:
    """Whether it ends in that word, or has a unit that only a temperature can have."""
    quantity = _quantity(name)
    in_degrees = quantity == "t" or re.search("[°º℃℉]", name) or _DEGREES.intersection(words(name))
    return quantity in _TEMPERATURES or bool(in_degrees and temperature_scale(name))


def temperature_scale(name: str) -> str | None:
    """The scale that a temperature's name states: "celsius", "kelvin", "fahrenheit" or none."""
    # A capital after a word is its unit, as in temperatureK.
    found = words(re.sub(r"º|(?<=[a-z])(?=[CKF]\b)", " ", name))
    return next((scale for scale, known in _SCALES.items() if not known.isdisjoint(found)), None)


def _quantity(name: str) -> str | None:
    """The last word before any brackets that is no qualifier."""
    found = words(re.sub(r"º|[(\[].*|(?<=[a-z])(?=[A-Z]+\b)", " ", name))
    return next((w for w in reversed(found) if w not in _QUALIFIERS and not w.isdigit()), None)
