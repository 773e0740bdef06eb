"""Text as editors really save it."""

import io
import json


def decoded(content: bytes) -> str:
    """UTF-8, or the UTF-16 of Windows' tools, with any line ends. JSON's rule tells them apart."""
    return io.TextIOWrapper(io.BytesIO(content), json.detect_encoding(content), errors="replace").read()
