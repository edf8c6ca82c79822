"""What was released stays. The keys of --json are checked in test_edges.py, with the main job."""

import pytest

from tests import surface
from tests.reference import reference

RELEASED = reference("released")


@pytest.mark.parametrize(
    ("part", "is_kept"), [("names", surface.accepts_every_call), ("flags", surface.flag_is_kept)]
)
def test_nothing_is_removed_or_changed(part, is_kept):
    now = getattr(surface, part)()
    broken = [
        f"{name} was {old}, and is {now.get(name, 'gone')}"
        for name, old in RELEASED[part].items()
        if name not in now or not is_kept(now[name], old)
    ]
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        ("(a, b=1, *, c=None, **options)", True),
        ("(a, b=1, d=2, *, e=3, c=None, **more)", True),
        ("(a=0, b=1, c=None, **options)", True),
        ("(x, b=1, *, c=None, **options)", False),
        ("(b=1, a=0, *, c=None, **options)", False),
        ("(a, d=2, b=1, *, c=None, **options)", False),
        ("(a, b=2, *, c=None, **options)", False),
        ("(a, b=1, *, c, **options)", False),
        ("(a, b=1, *, c=None, d, **options)", False),
        ("(a, *, b=1, c=None, **options)", False),
        ("(a, /, b=1, *, c=None, **options)", False),
        ("(a, b=1, **options)", False),
        ("(a, b=1, *, c=None)", False),
        (surface.ATTRIBUTE, False),
    ],
)
def test_a_signature_may_only_grow(new, kept):
    assert surface.accepts_every_call(new, "(a, b=1, *, c=None, **options)") == kept


@pytest.mark.parametrize(
    ("change", "kept"),
    [
        ({"choices": ["c", "b", "a"]}, True),
        ({"choices": ["a"]}, False),
        ({"default": "b"}, False),
        ({"values": 0}, False),
    ],
)
def test_a_flag_may_only_gain_choices(change, kept):
    old = {"values": 1, "default": "a", "choices": ["a", "b"]}
    assert surface.flag_is_kept(old | change, old) == kept
