"""Small `.nl` files: written by Pyomo, from an expression in prefix order, and in binary."""

import struct

import pyomo.environ as pyo


def plant(steps):
    """The control of a reactor, with a named expression, ranges and a linear part."""
    model, times = pyo.ConcreteModel(), range(steps)
    model.x = pyo.Var(range(steps + 1), initialize=lambda _, k: 1 - k / (2 * steps))
    model.u = pyo.Var(times, bounds=(0, 2), initialize=0.5)
    model.rate = pyo.Expression(times, rule=lambda m, k: pyo.exp(m.u[k] / 2) * m.x[k] ** 2)
    model.law = pyo.Constraint(times, rule=lambda m, k: m.x[k + 1] == m.x[k] - m.rate[k] / steps)
    model.heat = pyo.Constraint(times, rule=lambda m, k: (0.1, m.rate[k] + m.u[k] * (k + 1), 9e3))
    model.first = pyo.Constraint(expr=model.x[0] == 1)
    model.cost = pyo.Objective(expr=model.x[steps] + sum(u**2 for u in model.u.values()) / steps)
    return model


def written(model, path, labels=True):
    """The model's variables and rows, in the order of the file."""
    _, number = model.write(str(path), io_options={"symbolic_solver_labels": labels})
    symbols = model.solutions.symbol_map[number].bySymbol
    return [[each for name, each in symbols.items() if name[0] == letter] for letter in "vc"]


def text_model(prefix, n=1):
    """To minimize an expression of n free variables."""
    header = ["g3 1 1 0", f" {n} 0 1 0 0", "0 1", "0 0", f"0 {n} 0", "0 0 0 1", "0 0 0 0 0", "0 0"]
    lines = [*header, "0 0", "0 0 0 0 0", "O0 0", *prefix.split(), "b", *["3"] * n]
    return "".join(f"{line}\n" for line in lines).encode()


_AFTER_A_LETTER = {"n": "d", "s": "h", "l": "l", "b": "", "r": ""}


def as_binary(text, order="<"):
    lines = [line.partition("#")[0].strip() for line in text.decode().splitlines()]
    lines[0], lines[5] = "b" + lines[0][1:], f"0 0 {1 if order == '<' else 2} 1"
    data, segment = "".join(f"{line}\n" for line in lines[:10]).encode(), ""
    for line in lines[10:]:
        letter = line[0] if line[0].isalpha() or segment in ("b", "r") else ""
        segment = letter if letter.isalpha() else segment
        words = line[len(letter) :].split()
        if letter.isalpha():
            kinds = _AFTER_A_LETTER.get(letter, "i" * len(words))
        else:
            kinds = "d" * len(words) if letter else "id"[: len(words)]
        numbers = [(float if k == "d" else int)(w) for k, w in zip(kinds, words, strict=True)]
        data += letter.encode() + struct.pack(order + kinds, *numbers)
    return data
