"""What psjax offers to programs, as lines of text, and whether it still offers what a release did.

Run as a script, it prints the lines for the psjax that Python finds. It inspects the objects and
not their source, because Equinox makes most of the constructors and argparse makes the flags.
"""

import argparse
import ast
import enum
import inspect
import operator
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from inspect import Parameter
from typing import Any
from unittest import mock

import jax

import psjax
from psjax._cli import _arguments

# The special methods that a program calls by syntax, besides those of `operator`.
_PROTOCOLS = {"__call__", "__len__", "__iter__", "__enter__", "__exit__", "__array__"}
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
_CALL = re.compile(r"([\w.]+)(\(.*\))")
_REQUIRES = " requires "


def surface() -> list[str]:
    """The lines for the three public modules and for the command line."""
    offered = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (psjax, psjax.problems, psjax.study)
        for name in module.__all__
    }
    return sorted({*describe(offered, _handed_out()), *describe_command(_arguments.parser)})


def _handed_out() -> dict[str, type]:
    """The classes that have no public name, but whose objects a program is given."""
    case, states = psjax.problems.load("engvall", 4), []
    result = psjax.minimize(case.problem, case.x0, max_iterations=1, callback=states.append)
    factor = psjax.ldl(result.hessian)
    objects = {
        "psjax.minimize.callback.state": states[0],
        "psjax.Result.stats": result.stats,
        "psjax.Result.hess_inv": getattr(result, "hess_inv", None),
        "psjax.Factor.analysis": factor.analysis,
        "psjax.Factor.inertia": factor.inertia,
    }
    return {name: type(value) for name, value in objects.items() if value is not None}


def describe(offered: dict[str, Any], handed_out: dict[str, type]) -> Iterator[str]:
    """The lines for these objects by name, and for the members of the classes handed out."""
    names = {value: name for name, value in offered.items() if inspect.isclass(value)}
    for name, value in offered.items():
        is_called = callable(value) and not isinstance(value, enum.EnumType)
        is_exception = inspect.isclass(value) and issubclass(value, BaseException)
        yield name + _signature(value) if is_called and not is_exception else name
        if inspect.isclass(value):
            yield from _describe_class(name, value, names)
    for name, cls in handed_out.items():
        yield from _describe_class(name, cls, names)


def _describe_class(name: str, cls: type, names: dict[type, str]) -> Iterator[str]:
    package = cls.__module__.partition(".")[0]
    own = [base for base in cls.__mro__ if base.__module__.partition(".")[0] == package]
    yield from (f"{name} derives from {names[base]}" for base in cls.__mro__[1:] if base in names)
    # What is inherited from another library varies with its version, so the base stands for it.
    # Equinox's base has no public members, and what it gives a program is a pytree.
    for base in {base for each in own for base in each.__bases__} - {*own, object}:
        if base.__module__.partition(".")[0] not in ("equinox", "abc", "typing"):
            yield f"{name} derives from {base.__name__}"
    if jax.tree_util.is_tree_node(cls):
        yield f"{name} is a pytree"
    if issubclass(cls, tuple):
        yield f"{name} unpacks to {', '.join(getattr(cls, '_fields', ()))}"
    for member in getattr(cls, "__abstractmethods__", ()):
        yield f"{name}{_REQUIRES}{member}"
    fields = {field for base in own for field in inspect.get_annotations(base)}
    for member in filter(_is_public, {member for base in own for member in _members(base)}):
        value = inspect.getattr_static(cls, member, None)
        if isinstance(value, cls) and isinstance(value, enum.Enum):
            yield f"{name}.{member} = {value.value!r}"
        elif isinstance(value, staticmethod | classmethod):
            yield f"{name}.{member}{_signature(getattr(cls, member))}"
            yield f"{name}.{member} needs no instance"
        elif inspect.isfunction(method := getattr(cls, member, None)) and member not in fields:
            yield f"{name}.{member}{_signature(method, skip=1)}"
            if former := getattr(method, "former_names", None):
                spellings = {new: old for old, new in former.items()}
                yield f"{name}.{member}{_signature(method, skip=1, spellings=spellings)}"
        else:
            yield f"{name}.{member}"


def _members(cls: type) -> set[str]:
    """Those that a class defines, declares as fields, or sets on `self`."""
    found = {*vars(cls), *inspect.get_annotations(cls)}
    for name in ("__init__", "__post_init__"):
        method = inspect.unwrap(vars(cls).get(name))
        if inspect.isfunction(method) and method.__code__.co_filename.endswith(".py"):
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(method)))):
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                    found |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return found


def _is_public(member: str) -> bool:
    is_operator = member.startswith("__") and callable(getattr(operator, member, None))
    is_special = member in _PROTOCOLS or (is_operator and not hasattr(object, member))
    return is_special or not member.startswith("_")


class _Text(str):
    __repr__ = str.__str__


def _signature(
    function: Callable[..., Any], skip: int = 0, spellings: dict[str, str] | None = None
) -> str:
    """Without annotations, and with defaults in words that are the same in every process."""
    if inspect.isclass(function) and inspect.isfunction(function.__init__):
        function, skip = function.__init__, 1  # Equinox's metaclass takes any arguments.

    def plain(parameter: Parameter) -> Parameter:
        default = parameter.default
        if default is not Parameter.empty and repr(default).startswith("<"):
            name = getattr(default, "__name__", getattr(default, "name", ""))
            default = _Text(name if name.isidentifier() else "...")
        name = (spellings or {}).get(parameter.name, parameter.name)
        return Parameter(name, parameter.kind, default=default)

    parameters = list(inspect.signature(function).parameters.values())[skip:]
    return str(inspect.Signature(list(map(plain, parameters))))


def describe_command(build: Callable[[], argparse.ArgumentParser]) -> Iterator[str]:
    """The lines for the parser that `build` makes. argparse has no public list of its arguments."""
    added: dict[argparse.ArgumentParser, list[argparse.Action]] = {}
    add_argument = argparse.ArgumentParser.add_argument

    def recording(parser: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        added.setdefault(parser, []).append(action := add_argument(parser, *names, **options))
        return action

    with mock.patch.object(argparse.ArgumentParser, "add_argument", recording):
        build()
    for parser, actions in added.items():
        flags = {flag for action in actions for flag in action.option_strings}
        if missed := set(re.findall(r"(?<=[\[( ])--?[a-z][\w-]*", parser.format_usage())) - flags:
            raise NotImplementedError(f"flags in argument groups are not recorded: {missed}")
        positionals = [action for action in actions if not action.option_strings]
        for action in actions:
            for flag in action.option_strings or [f"argument {positionals.index(action) + 1}"]:
                name = f"{parser.prog} {flag}"
                yield f"{name} takes {1 if action.nargs is None else action.nargs}"
                yield from (f"{name} accepts {choice}" for choice in action.choices or ())
                if action.required:
                    yield f"{parser.prog}{_REQUIRES}{flag}"
                elif action.default is not argparse.SUPPRESS:
                    yield f"{name} defaults to {action.default!r}"


def breaks(released: Iterable[str], present: Iterable[str]) -> list[str]:
    """A sentence for each way in which a program written for `released` might now fail."""
    released, present = set(released), set(present)
    calls = [call.groups() for line in present if (call := _CALL.fullmatch(line))]
    found = []
    for line in released - present:
        call = _CALL.fullmatch(line)
        if call and (signatures := sorted(text for name, text in calls if name == call[1])):
            old = _parameters(call[2])
            # No program that keeps to public names can make a call that requires a private one.
            if not any(name[0] == "_" and old[name].default is Parameter.empty for name in old):
                changes = min((list(_changes(old, _parameters(s))) for s in signatures), key=len)
                found += [f"{call[1]}: {change}" for change in changes]
        elif _REQUIRES not in line:
            found.append(f"{call[1] if call else line}: gone")
    for line in present - released:
        owner, requires, _ = line.partition(_REQUIRES)
        if requires and any(re.match(rf"{re.escape(owner)}[ (]", old) for old in released):
            found.append(f"{line}: new")
    return sorted(set(found))


def _parameters(signature: str) -> dict[str, Parameter]:
    """Each default is given as its text."""
    function = ast.parse(f"def f{signature}: ...").body[0]
    assert isinstance(function, ast.FunctionDef)
    given = function.args
    defaults = [None] * (len(given.posonlyargs + given.args) - len(given.defaults)) + given.defaults
    defaults = iter([*defaults, *given.kw_defaults])
    groups = {
        Parameter.POSITIONAL_ONLY: given.posonlyargs,
        Parameter.POSITIONAL_OR_KEYWORD: given.args,
        Parameter.VAR_POSITIONAL: filter(None, [given.vararg]),
        Parameter.KEYWORD_ONLY: given.kwonlyargs,
        Parameter.VAR_KEYWORD: filter(None, [given.kwarg]),
    }
    found = {}
    for kind, group in groups.items():
        for each in group:
            default = None if kind in _VARIADIC else next(defaults)
            text = ast.unparse(default) if default else Parameter.empty
            found[each.arg] = Parameter(each.arg, kind, default=text)
    return found


def _changes(old: dict[str, Parameter], new: dict[str, Parameter]) -> Iterator[str]:
    positional = [each for each in new.values() if each.kind in _POSITIONAL]
    matched = set()
    for place, (name, was) in enumerate(old.items()):
        if was.kind in _VARIADIC:
            now = next((each for each in new.values() if each.kind == was.kind), None)
        elif was.kind == was.POSITIONAL_ONLY:
            now = positional[place] if place < len(positional) else None
        else:
            now = new.get(name)
        if now is None:
            yield f"{name} is gone"
            continue
        matched.add(now.name)
        if was.kind in _POSITIONAL and positional[place : place + 1] != [now]:
            yield f"{name} is no longer argument {place + 1}"
        if was.kind == was.VAR_POSITIONAL and len(positional) != place:
            yield f"*{name} no longer starts at argument {place + 1}"
        if (
            now.kind not in (was.kind, was.POSITIONAL_OR_KEYWORD)
            and was.kind != was.POSITIONAL_ONLY
        ):
            yield f"{name} is now {now.kind.description}"
        if was.default not in (was.empty, now.default):
            change = "has none" if now.default is now.empty else f"has {now.default}"
            yield f"{name} had the default {was.default} and {change}"
    for name, now in new.items():
        if name not in matched and now.default is now.empty and now.kind not in _VARIADIC:
            yield f"{name} is new and required"


if __name__ == "__main__":
    print(*surface(), sep="\n")
