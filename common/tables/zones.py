"""Time zones as tables name them."""

import re
from collections.abc import Collection
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from banditfleet.common.errors import InputError

OFFSET = r"[-+]\d\d?(?::?\d\d)?"
# Hours ahead of UTC.
_NAMES = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    "WEST": 1,
    "CET": 1,
    "MEZ": 1,
    "CEST": 2,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "WAT": 1,
    "CAT": 2,
    "SAST": 2,
    "EAT": 3,
    "PKT": 5,
    "ICT": 7,
    "WIB": 7,
    "BRT": -3,
    "HKT": 8,
    "SGT": 8,
    "AWST": 8,
    "JST": 9,
    "KST": 9,
    "ACST": 9.5,
    "ACDT": 10.5,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "NST": -3.5,
    "NDT": -2.5,
    "ADT": -3,
    "EDT": -4,
    "EST": -5,
    "CDT": -5,
    "MDT": -6,
    "MST": -7,
    "PDT": -7,
    "PST": -8,
    "AKDT": -8,
    "AKST": -9,
    "HST": -10,
}
# Names with several meanings; and one of those, with the names beside which it is meant.
_SHARED = {
    "CST": ("North America, China or Cuba", -6, {"CDT", "EST", "MST", "PST"}),
    "BST": ("Britain or Bangladesh", 1, {"GMT"}),
    "AST": ("the Atlantic or Arabia", -4, {"ADT"}),
    "IST": ("India, Ireland or Israel", 1, {"GMT"}),
    "GST": ("the Gulf or South Georgia", 4, set()),
}


class UnreadableError(ValueError):
    """A cell is not understood. The message says why, and follows the cell."""


def given_zone(name: str | None) -> tzinfo | None:
    """What --time-zone names."""
    try:
        return Zones(None, ()).named(name, datetime(2000, 1, 1)) if name else None
    except UnreadableError as error:
        raise InputError(f"--time-zone {name!r} {error}") from None


class Zones:
    """`given` is the zone of times that name none, or no clear one. `beside` are the column's."""

    def __init__(self, given: tzinfo | None, beside: Collection[str]) -> None:
        self._given, self._beside = given, {name.upper() for name in beside}
        self._fixed: dict[str, tzinfo | None] = {"": given}

    def named(self, name: str, local: datetime) -> tzinfo | None:
        if name not in self._fixed:
            if name.upper() in _SHARED and self._given:
                return self._as_given(name.upper(), local)
            self._fixed[name] = self._find(name, local)
        return self._fixed[name]

    def _as_given(self, name: str, local: datetime) -> tzinfo | None:
        for fold in (0, 1):
            time = local.replace(tzinfo=self._given, fold=fold)
            if time.tzname() == name:
                return timezone(time.utcoffset() or timedelta())
        return self._given

    def _find(self, name: str, local: datetime) -> tzinfo | None:
        upper = name.upper()
        if match := re.fullmatch(r"(?:UTC?|GMT)? ?([-+])(\d\d??):?(\d\d)?", upper):
            hours, minutes = int(match[2]), int(match[3] or 0)
            if hours > 14 or minutes % 15 or minutes > 45:
                raise UnreadableError(f"has {name}, which is no offset from UTC")
            return timezone(int(f"{match[1]}1") * timedelta(hours=hours, minutes=minutes))
        if upper in _NAMES:
            return timezone(timedelta(hours=_NAMES[upper])) if _NAMES[upper] else UTC
        if upper in _SHARED:
            places, hours, company = _SHARED[upper]
            if not company & self._beside:
                raise UnreadableError(
                    f"has the ambiguous zone name {upper}, which may mean {places}: "
                    "give --time-zone, such as America/Chicago or +08:00"
                )
            return timezone(timedelta(hours=hours))
        # Local time, whichever of the two is in force.
        name = {"CET/CEST": "Europe/Brussels", "EET/EEST": "Europe/Athens"}.get(upper, name)
        try:
            if "/" in name:
                return ZoneInfo(name)
        except (LookupError, ValueError, OSError):
            pass
        if self._given and "/" not in name and local.replace(tzinfo=self._given).tzname() == upper:
            return self._given
        raise UnreadableError(f"has the unknown time zone {name!r:.40}")
