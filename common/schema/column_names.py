"""What a column's name says about its values."""

import re

from banditfleet.common.tables.column import name_words

# Things that come back in many rows.
_ENTITY = (
    "user|customer|cust|client|visitor|member|account|person|patient|student|player|device|session"
    "|item|product|article|movie|video|photo|song|job|ad|campaign|store|shop|seller|merchant"
)
# Things of which each row is one.
_EVENT = (
    "order|request|req|event|transaction|txn|trace|span|row|record|impression|decision|message"
    "|invoice|log|entry|click|visit|booking|correlation|observation|sample"
)
# These patterns match a name's words in lower case, with one space between them.
_ID = re.compile(
    r"(?:^| )(?:id|uid|uuid|guid|key|sku|hash)$|^id "
    rf"|(?:^| )(?:{_ENTITY}|{_EVENT}) ?(?:id|uid|uuid|guid|key|index|idx|no|number)$"
    r"|^(?:user|customer|visitor|item|product)$"
)
_ENDS_IN_ID = re.compile(r"[a-z]{3}id$")
_WORD_THAT_ENDS_IN_ID = re.compile(
    r"(?:aid|oid|bid|valid|humid|acid|grid|hybrid|madrid|liquid|fluid|solid|rapid|lipid|covid"
    r"|rigid|vivid|pyramid|orchid|squid|eyelid)$"
)
_ROW = re.compile(
    r"(?:id|uuid|guid|key|index|idx|unnamed:? 0)"
    rf"|(?:.* )?(?:{_EVENT}) ?(?:id|uid|uuid|guid|key|index|idx|no|number)"
)
_RECURRING = re.compile(rf"(?:^| )(?:(?:{_ENTITY})(?:id| |$)|sku$)")


def names_an_id(name: str) -> bool:
    """True for `user_id`, `userid`, `customerID` and `sku`, but not for `paid` or `heat_index`."""
    words = _words(name)
    joined_on = _ENDS_IN_ID.search(words) and not _WORD_THAT_ENDS_IN_ID.search(words)
    return bool(_ID.search(words) or _ROW.fullmatch(words) or joined_on)


def names_the_row(name: str) -> bool:
    """True for `order_id`, `uuid` and `index`, whose values are not expected to come again."""
    return bool(_ROW.fullmatch(_words(name)))


def names_what_recurs(name: str) -> bool:
    """True for the id of a user or a product, which comes again even if a sample has it once."""
    return names_an_id(name) and bool(_RECURRING.search(_words(name)))


def _words(name: str) -> str:
    return " ".join(name_words(name))
