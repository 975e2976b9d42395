"""Check a URDF file, and reduce it to the links and joints that Pinocchio is to read.

Pinocchio's parser reports faults only on the standard error stream, and passes over some.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..hypergraph.errors import ModelError

MAX_JOINTS = 100
_MAX_LINKS = 2000
_MAX_BYTES = 50_000_000
# Exporters leave masses and inertias this far below zero.
_ROUNDING = 1e-9
_MODELLED = ("revolute", "continuous", "prismatic", "fixed")
_PARTS = {
    "link": ("inertial",),
    "joint": ("origin", "parent", "child", "axis", "limit", "dynamics", "mimic"),
}
# How many numbers each attribute holds, and the attributes that an element must have.
_NUMBERS = {
    "origin": {"xyz": 3, "rpy": 3},
    "axis": {"xyz": 3},
    "mass": {"value": 1},
    "inertia": dict.fromkeys(("ixx", "ixy", "ixz", "iyy", "iyz", "izz"), 1),
    "limit": dict.fromkeys(("lower", "upper", "effort", "velocity"), 1),
    "dynamics": dict.fromkeys(("damping", "friction"), 1),
    "mimic": dict.fromkeys(("multiplier", "offset"), 1),
}
_REQUIRED = {
    "axis": ("xyz",),
    "mass": ("value",),
    "inertia": tuple(_NUMBERS["inertia"]),
    "limit": ("effort", "velocity"),
    "parent": ("link",),
    "child": ("link",),
}
_XACRO = "it is a xacro file that has not been expanded; run `xacro` on it first"


def checked_urdf(path: Any, locked: Iterable[str]) -> Element:
    """Return the links and joints of a file, with the `locked` joints made fixed."""
    robot = _bare(_parse(path))
    for part in robot:
        _check_numbers(part)
    _check_tree(robot)
    _lock(robot, list(locked))
    moving = [joint for joint in robot.findall("joint") if joint.get("type") != "fixed"]
    for joint in moving:
        _check_joint(joint)
    if not 0 < len(moving) <= MAX_JOINTS:
        raise ModelError(f"it must have 1 to {MAX_JOINTS} moving joints, but has {len(moving)}")
    return robot


def _parse(path: Any) -> Element:
    try:
        if os.path.getsize(path) > _MAX_BYTES:
            raise ModelError(f"it is larger than {_MAX_BYTES // 10**6} MB")
        data = Path(path).read_bytes()
    except OSError as error:
        raise ModelError(f"it cannot be read: {error.strerror}") from None
    try:
        return ElementTree.fromstring(_decoded(data).lstrip().rstrip("\0\x1a"))
    except ElementTree.ParseError as error:
        if "unbound prefix" in str(error) and b"<xacro:" in data:
            raise ModelError(_XACRO) from None
        raise ModelError(f"it is not well-formed XML: {error}") from None


def _decoded(data: bytes) -> str:
    """Go by the bytes, since editors change the encoding and leave its declaration."""
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _bare(root: Element) -> Element:
    """Keep what the dynamics depend on, so that meshes and plug-ins cannot be in the way."""
    for element in root.iter():
        namespace, _, element.tag = element.tag.rpartition("}")
        if "xacro" in namespace:
            raise ModelError(_XACRO)
    if root.tag != "robot":
        raise ModelError(f"it must hold a <robot>, not a <{root.tag}>")
    robot = Element("robot", name=root.get("name") or "robot")
    for part in root:
        if part.tag in _PARTS:
            kept = ElementTree.SubElement(robot, part.tag, part.attrib)
            kept.extend(child for child in part if child.tag in _PARTS[part.tag])
    values = [value for element in robot.iter() for value in element.attrib.values()]
    if any("${" in value or "$(" in value for value in values):
        raise ModelError(_XACRO)
    return robot


def _label(part: Element) -> str:
    return f"the {part.tag} {part.get('name')!r}"


def _check_numbers(part: Element) -> None:
    if not part.get("name"):
        raise ModelError(f"a {part.tag} has no name")
    for inertial in part.findall("inertial"):
        for tag in ("mass", "inertia"):
            if inertial.find(tag) is None:
                raise ModelError(f"the <inertial> of {_label(part)} has no <{tag}>")
    for element in part.iter():
        for name in _REQUIRED.get(element.tag, ()):
            is_needed = part.get("type") != "fixed" or element.tag in ("parent", "child")
            if is_needed and name not in element.attrib:
                raise ModelError(f"the <{element.tag}> of {_label(part)} has no {name}")
        for name, count in _NUMBERS.get(element.tag, {}).items():
            if name in element.attrib:
                numbers = _numbers(element.attrib[name])
                if len(numbers) != count:
                    wanted = "a finite number" if count == 1 else f"{count} finite numbers"
                    raise ModelError(
                        f"{name} in the <{element.tag}> of {_label(part)} must be {wanted}, "
                        f"not {element.attrib[name]!r}"
                    )
                if numbers[0] < -_ROUNDING and name in ("value", "ixx", "iyy", "izz", "damping"):
                    raise ModelError(f"{name} in the <{element.tag}> of {_label(part)} is negative")
                element.set(name, " ".join(map(repr, numbers)))


def _numbers(text: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.split()]
    except ValueError:
        return []
    return numbers if all(map(math.isfinite, numbers)) else []


def _check_tree(robot: Element) -> None:
    seen: dict[str, set[str]] = {"link": set(), "joint": set()}
    for part in robot:
        if part.attrib["name"] in seen[part.tag]:
            raise ModelError(f"{_label(part)} is defined twice")
        seen[part.tag].add(part.attrib["name"])
    links = seen["link"]
    if not 0 < len(links) <= _MAX_LINKS:
        raise ModelError(f"it must have 1 to {_MAX_LINKS} links, but has {len(links)}")
    above: dict[str, tuple[str, Element]] = {}
    for joint in robot.findall("joint"):
        parent, child = (_end(joint, tag, links) for tag in ("parent", "child"))
        ancestor = parent
        while ancestor in above and ancestor != child:
            ancestor = above[ancestor][0]
        if child in above or ancestor == child:
            raise ModelError(f"{_label(joint)} closes a loop at the link {child!r}")
        above[child] = parent, joint
    if len(roots := sorted(links - above.keys())) > 1:
        raise ModelError(f"the links {roots} are not joined to each other")


def _end(joint: Element, tag: str, links: set[str]) -> str:
    element = joint.find(tag)
    if element is None:
        raise ModelError(f"{_label(joint)} has no <{tag}>")
    if element.attrib["link"] not in links:
        raise ModelError(f"the {tag} of {_label(joint)}, {element.get('link')!r}, is no link")
    return element.attrib["link"]


def _lock(robot: Element, locked: list[str]) -> None:
    joints = {joint.attrib["name"]: joint for joint in robot.findall("joint")}
    for name in locked:
        if not isinstance(name, str) or name not in joints:
            moving = [name for name, joint in joints.items() if joint.get("type") != "fixed"]
            raise ModelError(f"locked must hold names of joints from {moving}, not {name!r}")
        joints[name].set("type", "fixed")
    # A joint that copies a fixed one rests too.
    for _ in range(len(joints)):
        resting = [joint for joint in joints.values() if _copies_fixed_joint(joint, joints)]
        if not resting:
            break
        for joint in resting:
            joint.set("type", "fixed")
    for joint in joints.values():
        if joint.get("type") == "fixed":
            joint[:] = [part for part in joint if part.tag in ("origin", "parent", "child")]


def _copies_fixed_joint(joint: Element, joints: dict[str, Element]) -> bool:
    mimic = joint.find("mimic")
    if mimic is None or joint.get("type") == "fixed" or float(mimic.get("offset", 0)):
        return False
    return joints.get(mimic.get("joint", ""), joint).get("type") == "fixed"


def _check_joint(joint: Element) -> None:
    kind, label = joint.get("type"), _label(joint)
    if kind not in _MODELLED:
        raise ModelError(
            f"{label} is of type {kind!r}, but only {', '.join(_MODELLED)} joints on a fixed base "
            "are modelled; `locked` holds it at zero"
        )
    if (mimic := joint.find("mimic")) is not None:
        raise ModelError(
            f"{label} mimics {mimic.get('joint')!r}, which is not modelled; "
            "`locked` holds it at zero"
        )
    axis, limit, dynamics = (joint.find(tag) for tag in ("axis", "limit", "dynamics"))
    if axis is not None:
        direction = _numbers(axis.attrib["xyz"])
        if not (length := math.hypot(*direction)):
            raise ModelError(f"the axis of {label} is zero")
        axis.set("xyz", " ".join(repr(item / length) for item in direction))
    if limit is None and kind != "continuous":
        raise ModelError(f"{label} is {kind}, but has no <limit>")
    if limit is not None:
        if kind != "continuous" and float(limit.get("lower", 0)) > float(limit.get("upper", 0)):
            raise ModelError(f"the lower limit of {label} is above the upper one")
        if min(float(limit.attrib[name]) for name in ("effort", "velocity")) < 0:
            raise ModelError(f"the effort or velocity limit of {label} is negative")
    if dynamics is not None:
        dynamics.attrib.setdefault("damping", "0")
