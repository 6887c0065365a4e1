"""Fetches MovieLens 100K, which may not be redistributed, into the user's cache."""

import hashlib
import http.client
import os
import urllib.request
from collections.abc import Callable
from pathlib import Path

from banditfleet.common.errors import InputError, UnreachableError, one_line
from banditfleet.worlds.rating_files import download_path

URL = "https://files.grouplens.org/datasets/movielens/ml-100k.zip"
MD5 = "0e33842e24a9c977be4e0107933c0723"
TERMS = """\
MovieLens 100K comes from GroupLens Research at the University of Minnesota.
Its licence, which is the README inside the download, allows research use on these terms:
  - Claim no endorsement by the university or by GroupLens.
  - Credit the data in publications: Harper and Konstan, "The MovieLens Datasets:
    History and Context", ACM TiiS 5(4), 2015.
  - Do not redistribute it without separate permission.
  - Do not use it commercially without permission from GroupLens."""


def download(url: str, md5: str, progress: Callable[[int, int], None]) -> tuple[Path, bool]:
    """The cached file, and whether it had to be fetched."""
    path = download_path()
    if path.is_file() and _md5(path.read_bytes()) == md5.lower():
        return path, False
    data = bytearray()
    try:
        with urllib.request.urlopen(url, timeout=30) as response:
            size = int(response.headers.get("Content-Length") or 0)
            while chunk := response.read(2**16):
                data += chunk
                progress(len(data), max(size, len(data)))
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise UnreachableError(f"cannot fetch {url}: {one_line(error)}") from None
    if _md5(data) != md5.lower():
        raise InputError(f"{url} has checksum {_md5(data)}, not {md5}: nothing was saved")
    draft = path.with_suffix(f".{os.getpid()}")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft.write_bytes(data)
    draft.replace(path)
    return path, True


def _md5(data: bytes | bytearray) -> str:
    return hashlib.md5(data, usedforsecurity=False).hexdigest()
