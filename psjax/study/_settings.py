"""The `settings` of a run: one line of text, which tells whether a saved run can be reused."""

import ast
import re

from ._cases import Case, digest_of
from ._contenders import Contender, Limits, uses_own_test

_OWN_TEST = ", gtol='default test'"


def spelled(case: Case, method: Contender, limits: Limits, repeats: int) -> str:
    """It is the same in every process, and so has no addresses of objects."""
    text = " ".join(re.sub(r" at 0x\w+", "", f"{method!r}, {limits!r}, {repeats=}").split())
    return (
        text
        + f", model={digest_of(case)!r}" * bool(digest_of(case))
        + _OWN_TEST * uses_own_test(method, limits)
    )


def serves(saved: str, wanted: str) -> bool:
    """The first release did not mark the runs for which no `gtol` was given."""
    return saved in (wanted, wanted.removesuffix(_OWN_TEST))


def parsed(settings: str) -> dict[str, str]:
    """Each option by name, as plain text. A line of another form is kept whole."""
    # A function is spelled <function name>, which is not Python. Quoted text stays as it is.
    source = re.sub(
        r"""('[^']*'|"[^"]*")|<(?:function )?((?:[^<>]|<\w+>)*)>""",
        lambda found: found[1] or repr(found[2]),
        settings,
    )
    try:
        whole = ast.parse(f"run({source})", mode="eval").body
    except (SyntaxError, ValueError):
        whole = None
    match whole:
        case ast.Call(args=[ast.Call(func=ast.Name(id=kind)) as method, ast.Call() as limits]):
            own = _options(method)
            others = {name: text for name, text in _options(limits).items() if name not in own}
            library = "psjax" if kind == "Method" else kind
            rest = {name: text for name, text in _options(whole).items() if name != "model"}
            return {"run by": library} | own | others | rest
    return {"settings": settings} if settings else {}


def _options(call: ast.Call) -> dict[str, str]:
    def text(value: ast.expr) -> str:
        if not isinstance(value, ast.Constant):
            return ast.unparse(value)
        return "none" if value.value is None else str(value.value)

    return {str(option.arg): text(option.value) for option in call.keywords}
