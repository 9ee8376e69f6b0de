"""The notices about an observed file that other code may silence."""

from inp_lightning.errors import UserNotice


class OutsideHorizon(UserNotice):
    """Some days or regions are left out, since the simulator does not reach them."""


class AbsentDays(UserNotice):
    """Some days have no row."""


class VersionNotice(UserNotice):
    """Which version of the data is used, and how complete its newest values are."""
