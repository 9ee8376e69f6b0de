import pytest

from inp_lightning.reporting.wording import percent


@pytest.mark.parametrize(("share", "shown"), [(0, "0%"), (0.0018, "0.2%"), (0.0097, "1%"), (0.874, "87%")])
def test_a_small_share_is_not_shown_as_none(share, shown):
    assert percent(share) == shown
