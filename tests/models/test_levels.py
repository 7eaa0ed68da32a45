"""Level names as users type them."""

import pytest

from mavevents.errors import ConfigurationError
from mavevents.models.levels import get_level_rank


@pytest.mark.parametrize(("name", "expected_rank"), [("emergency", 0), ("WARNING", 4), ("warn", 4), ("Debug", 7)])
def test_level_name_in_any_case_has_its_mavlink_rank(name, expected_rank):
    assert get_level_rank(name) == expected_rank


def test_unknown_level_is_rejected_with_the_valid_names():
    with pytest.raises(ConfigurationError, match=r"'loud'.*emergency, alert"):
        get_level_rank("loud")
