"""The route table. tests/project/test_routes.py compares it with a running system."""

from mavevents.bus.storage import routes


def test_separators_and_glob_characters_in_parameters_are_replaced():
    assert routes.METADATA.format_name("a:b*", "\n") == "metadata:a_b_:_"


def test_route_is_internal_exactly_if_it_has_internal_prefix():
    assert [route.pattern for route in routes.ROUTES if route.is_public == route.pattern.startswith("mavevents:")] == []


def test_each_purpose_is_one_sentence():
    assert [route.purpose for route in routes.ROUTES if ". " in route.purpose or not route.purpose.endswith(".")] == []
