"""The library's messages in the command's words, and text that is safe to print."""

import re
import unicodedata
from pathlib import Path

from ._methods import method_options, methods

_OTHER_FLAGS = ("sigma", "strength", "grain", "chroma", "flat", "device", "factor", "method")
# Advice that only Python can follow, and what stands for it here.
_WORDING = {
    r"^sigma is a NoiseModel of": "--noise is a model of",
    r"^sigma is the model": "--noise is the model",
    r": model\[0\] is that of one image": ": `torchdenoise noise` makes such a model",
    r"; reach them with map\(\)": "; split them into files first",
    r" \(max_pixels of td\.io\.read\)": "",
    r"pass finite values\. td\.inpaint.*": "`torchdenoise inpaint` fills such pixels.",
    r" or NoiseModel\.save": "",
    r"pass one from \w+\(\)\.learn\(images\)": "pass a dictionary that was learned for this method",
    r"pass sigma, a model from .*": "pass --sigma, --flat, or several frames with --stack time",
    r",? or None\b": "",
    r"\. sigma is in": ". It is in",
    r".*(can't allocate memory|out of memory).*": "there is not enough memory; lower --memory.",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def in_flags(text: str) -> str:
    for pattern, words in _WORDING.items():
        text = re.sub(pattern, words, text)
    options = "|".join((*method_options(), *_OTHER_FLAGS))
    text = re.sub(rf"^({options}) (is|has)\b", lambda m: f"{flag(m[1])} {m[2]}", text)
    text = re.sub(rf"\bleave ({options}) out\b", lambda m: f"leave {flag(m[1])} out", text)
    if found := re.match(r"(\w+) has no option '(\w+)'; pass any of (.*)\.", text):
        own = ", ".join(map(flag, found[3].split(", ")))
        method = methods().get(found[1], [found[1]])[0]
        fix = f"so leave out {flag(found[2])}; it takes {own}"
        return f"--method {method} has no option '{found[2]}', {fix}."
    return text


def printable(text: object) -> str:
    """With escapes for whatever would move the cursor, or turn or break the line."""
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unsafe else c for c in str(text))


def describe(error: BaseException, path: Path | None = None) -> str:
    """One line that names the file and the cause."""
    text = str(error).removeprefix(f"{path}: ") or type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        text, path = error.strerror, path or error.filename
    elif isinstance(error, MemoryError):
        text = "there is not enough memory"
    text = in_flags(text)
    return printable(text if path is None else f"{path}: {text}")
