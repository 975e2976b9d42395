"""Chemical and electrical processes."""

from __future__ import annotations

from typing import Any

import numpy as np

from .case import OWN_PARAMETERS, Case


def dipole(x: Any, u: Any) -> tuple:
    """States: position, induced dipole moment. Input: voltage."""
    return u[0] * (x[1] - 0.75 * u[0]), u[0] - x[1]


DIELECTROPHORESIS = Case(
    name="dielectrophoresis",
    source="Chang, Petit and Rouchon",
    dynamics=dipole,
    states=2,
    inputs=1,
    start=(1, 0),
    target=(2, None),
    u_bounds=(-1, 1),
    tf_guess=5,
    best=7.813806,
    published=7.811293,
)


def stirred_tank(x: Any, u: Any) -> tuple:
    """States: concentration, temperature. Input: coolant flow. All are dimensionless."""
    reaction = 300 * x[0] * np.exp(-5 / x[1])
    cooling = 0.117 * u[0] * (x[1] - 0.38158)
    return (1 - x[0]) / 20 - reaction, (0.3947 - x[1]) / 20 + reaction - cooling


STIRRED_TANK = Case(
    name="stirred-tank reactor",
    source="the reactor of pins-ocs/OCP-tests (ICLOCS_StirredTank); the cost is ours",
    dynamics=stirred_tank,
    states=2,
    inputs=1,
    start=(0.98, 0.39),
    target=(0.2632, 0.6519),
    u_bounds=(0, 2),
    x_bounds=(0, 1),
    tf_guess=60,
    best=102.2006,
)


def buck_converter(x: Any, u: Any) -> tuple:
    """States: coil current, output voltage. Input: duty cycle."""
    supply, coil, capacitor, load = 12.0, 47e-6, 22e-6, 5.0
    return (supply * u[0] - x[1]) / coil, (x[0] - x[1] / load) / capacitor


BUCK_CONVERTER = Case(
    name="buck converter start-up",
    source=OWN_PARAMETERS,
    dynamics=buck_converter,
    states=2,
    inputs=1,
    start=(0, 0),
    target=(1, 5),
    u_bounds=(0, 1),
    x_bounds=((0, None), (3, None)),
    tf_guess=0.0001,
    best=6.016244e-5,
)


def van_de_vusse(x: Any, u: Any) -> tuple:
    """States: concentrations of A and B, temperatures of reactor and jacket (°C).

    Inputs: feed rate, heat put into the jacket. Time is in hours.
    """
    kelvin = x[2] + 273.15
    rate = 1.287e12 * np.exp(-9758.3 / kelvin)
    a_to_b, b_to_c = rate * x[0], rate * x[1]
    a_to_d = 9.043e9 * np.exp(-8560 / kelvin) * x[0] ** 2
    from_jacket = 4032 * 0.215 * (x[3] - x[2])
    heat = 11 * b_to_c + 41.85 * a_to_d - 4.2 * a_to_b + from_jacket / 10  # per litre
    return (
        u[0] * (5.1 - x[0]) - a_to_b - a_to_d,
        a_to_b - b_to_c - u[0] * x[1],
        u[0] * (104.9 - x[2]) + heat / (0.9342 * 3.01),
        (u[1] - from_jacket) / 10,
    )


VAN_DE_VUSSE = Case(
    name="van de Vusse CSTR",
    source="after Chen, Kremling and Allgöwer (1995); minimum time is ours",
    dynamics=van_de_vusse,
    states=4,
    inputs=2,
    start=(1, 0, 100, 100),
    # The steady state of the inputs (14.19, -1113.5).
    target=(2.1402105301319465, 1.0903043613295516, 114.1910844205971, 112.90659291081488),
    u_bounds=((3, -9000), (35, 0)),
    x_bounds=((0, 0, 50, 50), (6, 4, 150, 150)),
    tf_guess=0.1,
    best=0.1297104,
)
