"""The header, the example and the CMake file of an exported controller."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ...plants import Plant
from ..step.state import STATUSES
from . import runtime
from .interface import Function

_MEANINGS = (
    "from the problem as stated, from the LQR, or the steady input at the target",
    "from a solve that the limit on iterations has ended",
    "the measured state breaks a bound or a constraint",
    "each problem is solved, but the loop is not getting closer",
    "from the rest of the last plan",
    "with more time or intervals than were left",
    "from a plan that may miss the target and the limits on states",
    "from a plan that owes nothing to the last one",
    "from a solve that the deadline has cut short",
    "nothing worked; it is the steady input, or the one nearest to zero",
    "an argument is not finite; the last input is held, and nothing changes",
)
_ARGUMENTS = {
    runtime.BOUNDS: "const double *lower, const double *upper",
    runtime.NUMBER: "double value",
    runtime.WHOLE_NUMBER: "int value",
}


class Recorded(NamedTuple):
    """A step in Python: its arguments, and its input."""

    x: Sequence[float]
    target: Sequence[float]
    u: Sequence[float]


def _comment(text: str) -> str:
    """Return a comment that no text can end, continue or turn into a trigraph."""
    printable = re.sub(r"[^ -~]|\\", lambda c: f"<U+{ord(c[0]):04X}>", text)
    inert = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable)
    return "/* " + "\n   ".join(textwrap.wrap(inert, 94)) + " */"


def _declaration(name: str, function: Function) -> str:
    size = re.sub(r"(?=N_|MAX_)", f"{name.upper()}_", function.size)
    summary = f"{function.summary} Length: {size}." if size else function.summary
    arguments = _ARGUMENTS.get(function.setter.kind, "const double *values")
    return f"{_comment(summary)}\nint {name}_{function.name}({name}_memory *memory, {arguments});\n"


def header(name: str, plant: Plant, functions: list[Function], sizes: Any, most: int) -> str:
    """Return the C99 header. A plan has at most `most` intervals."""
    upper = name.upper()
    statuses = ",\n".join(
        f"    {_comment(meaning)}\n    {upper}_{status.upper()} = {number}"
        for number, (status, meaning) in enumerate(zip(STATUSES, _MEANINGS, strict=True))
    )
    setters = "\n".join(_declaration(name, function) for function in functions)
    return f"""\
{_comment(f"A controller of the plant {plant.name}, exported by hyperocp for {sizes.platform}.")}
{_comment(f"Bytes: {sizes}.")}
#ifndef {upper}_H
#define {upper}_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

{_comment("States: " + ", ".join(plant.state_names))}
#define {upper}_N_STATES {plant.n_states}
{_comment("Inputs: " + ", ".join(plant.input_names))}
#define {upper}_N_INPUTS {plant.n_inputs}
/* The most intervals that a plan can have. */
#define {upper}_MAX_N {most}

/* How a step has found its input. That input is always within its limits. */
enum {name}_status {{
{statuses}
}};

/* All that one controller keeps. It points into itself, so reset it after moving or copying it. */
typedef struct {name}_memory {{
    double words[{sizes.data // 8}];
}} {name}_memory;

/* Put the memory into the state of the export. Call this before anything else. */
void {name}_reset({name}_memory *memory);

/* Write the input for the measured state x into u and how long to hold it into dt; return a status.
   NAN in x_target leaves a state free. A null x_target keeps the last one, and dt may be null. */
int {name}_step({name}_memory *memory, const double *x, const double *x_target,
    double *u, double *dt);

/* Copy the plan that the last step has followed, and return its N, or 0 if there is none. The
   arrays take N + 1 times, N + 1 states and N inputs, node after node. Any of them may be null. */
int {name}_plan({name}_memory *memory, double *time, double *states, double *inputs);

/* The setters return 0. They return -1 and change nothing for values that make no sense. */

/* End each step after about so many seconds, by a clock that counts nanoseconds; 0 for never. */
int {name}_set_deadline({name}_memory *memory, int64_t (*nanoseconds)(void), double seconds);

{setters}
#ifdef __cplusplus
}}
#endif

#endif
"""


def _rows(rows: Iterable[Sequence[float]]) -> str:
    def number(value: float) -> str:
        return "NAN" if math.isnan(value) else repr(float(value))

    return ",\n".join("    {" + ", ".join(map(number, row)) + "}" for row in rows)


def example(name: str, steps: Sequence[Recorded]) -> str:
    """Return a program that repeats some steps, and compares their inputs with Python's."""
    upper, (states, targets, inputs) = name.upper(), zip(*steps, strict=True)
    return f"""\
/* Repeats the first steps of a loop that ran in Python, and compares the inputs. */
#include <math.h>
#include <stdio.h>

#include "{name}.h"

#define STEPS {len(steps)}

static const double measured[STEPS][{upper}_N_STATES] = {{
{_rows(states)}
}};
static const double target[{upper}_N_STATES] =
{_rows(targets[:1])};
static const double expected[STEPS][{upper}_N_INPUTS] = {{
{_rows(inputs)}
}};

static {name}_memory memory;

int main(void) {{
    double u[{upper}_N_INPUTS], dt, worst = 0.0;
    {name}_reset(&memory);
    for (int k = 0; k < STEPS; k++) {{
        int status = {name}_step(&memory, measured[k], target, u, &dt);
        /* A real loop applies u for dt here, and then measures again. */
        printf("step %2d: status %d, u[0] = %g for %g s\\n", k, status, u[0], dt);
        for (int j = 0; j < {upper}_N_INPUTS; j++) {{
            worst = fmax(worst, fabs(u[j] - expected[k][j]) / (1.0 + fabs(expected[k][j])));
        }}
    }}
    printf("%s: the inputs differ from Python's by %g\\n",
           worst < 1e-6 ? "passed" : "FAILED", worst);
    return worst < 1e-6 ? 0 : 1;
}}
"""


def cmake(name: str) -> str:
    """Return a project that others can add as a subdirectory, with the example as its test."""
    return f"""\
cmake_minimum_required(VERSION 3.21)
project({name} C)

add_library({name} STATIC IMPORTED GLOBAL)
set_target_properties({name} PROPERTIES
    IMPORTED_LOCATION ${{CMAKE_CURRENT_LIST_DIR}}/lib{name}.a
    INTERFACE_INCLUDE_DIRECTORIES ${{CMAKE_CURRENT_LIST_DIR}}
    INTERFACE_LINK_LIBRARIES m)

if(PROJECT_IS_TOP_LEVEL)
    add_executable(example example.c)
    target_link_libraries(example {name})
    enable_testing()
    add_test(NAME self_test COMMAND example)
endif()
"""
